//! The Redox back end: the adapter for which pcid has started this process.

mod channel;
mod interrupts;
mod memory;
mod registers;

use std::io;
use std::sync::Arc;

use sym53c8xx_core::{CONTROL_SIZE, Model};

use crate::{Controller, Patience};
use channel::Function;
use interrupts::Line;
pub(crate) use memory::Dma;
pub(crate) use registers::Bus;

/// Takes over the adapter. Also returns the name of its slot, such as `pci-0000-00-03.0`.
pub fn claim() -> io::Result<(Arc<Controller>, String)> {
    let function = Function::from_environment()?;
    let model = Model::identify(function.ids).ok_or_else(|| {
        let (vendor, device) = (function.ids & 0xffff, function.ids >> 16);
        io::Error::other(format!(
            "{vendor:04x}:{device:04x} is no chip that this driver knows; mend the match in pcid.d"
        ))
    })?;
    let line = Line::open(function.interrupt)?;
    let dma = Dma::open()?;
    let bus = Bus::map(&function, dma.allocate(CONTROL_SIZE)?)?;
    let controller = Controller::new(bus, dma, model, Patience::default());

    let served = Arc::clone(&controller);
    let thread = std::thread::Builder::new().name("interrupts".into());
    thread.spawn(move || {
        let Err(error) = line.serve(|| served.interrupt());
        log::error!("cannot take interrupts: {error}");
        platform::process::request_stop();
    })?;
    Ok((controller, function.name))
}
