// The examples' hidden lines include this file.

use std::sync::Arc;

/// Runs qasd and dropsfs on threads of this process, on an empty volume in the folder that it returns.
pub fn start() -> Result<(tempfile::TempDir, platform::Namespace), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let image = std::fs::File::create_new(folder.path().join("disk.img"))?;
    image.set_len(units::Bytes::mib(32).0)?;
    let options = ext2::FormatOptions {
        owner: (platform::process::uid(), 0),
        is_zeroed: true,
        ..Default::default()
    };
    ext2::format(Arc::new(ext2::FileDevice::new(image)?), &options)?;

    let text = "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n[dropsfs]\ndevice = 'disk:/0'";
    let system = config::System::parse(&folder.path().join("system.toml"), text.into())?;
    let namespace = platform::Namespace::at(folder.path());
    let for_qasd = Arc::new((namespace.clone(), system));
    let for_dropsfs = Arc::clone(&for_qasd);
    std::thread::spawn(move || qasd::run(&for_qasd.0, &for_qasd.1).unwrap());
    namespace.reopen("disk:/", platform::OpenFlags::READ)?;
    std::thread::spawn(move || dropsfs::run(&for_dropsfs.0, &for_dropsfs.1).unwrap());
    namespace.reopen("dropsfs:/", platform::OpenFlags::READ)?;
    Ok((folder, namespace))
}
