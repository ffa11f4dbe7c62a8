//! A driver for Symbios and LSI 53C8xx SCSI adapters.
