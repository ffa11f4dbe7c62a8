mod mechanics;
mod thesis;
