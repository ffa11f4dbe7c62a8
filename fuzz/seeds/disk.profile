profile_version = 1
capacity = 1048576

[geometry]
rotation = "4ms"
overhead = "0.5ms"
write_settle = "0ms"
read_ahead = "4ms"
buffer_time_per_mib = "6ms"
seek_ms = [0.7, 3.1, 6.8]

[[geometry.zone]]
sectors = 2048
sectors_per_track = 128
tracks_per_cylinder = 2
first_head = 0
angle = 0
track_skew = 0.25
cylinder_skew = 0.3

[[timing]]
request_size = 65536
direction = "read"
worst_case = "20ms"
samples_ms = [
    4.5, 9.25,
]
