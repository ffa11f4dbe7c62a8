//! How a command ends when it does not succeed.

use std::{fmt::Display, process::ExitCode};

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    status: u8,
    /// What is still to be said.
    message: Option<String>,
}

impl Failure {
    /// The request made sense, and was refused or failed.
    pub fn failed(message: impl Display) -> Self {
        Self {
            status: 1,
            message: Some(message.to_string()),
        }
    }

    /// An argument or a file is wrong.
    pub fn bad_input(message: impl Display) -> Self {
        Self {
            status: 2,
            message: Some(message.to_string()),
        }
    }

    /// A refusal or failure that the command's own output has explained.
    pub fn already_shown() -> Self {
        Self {
            status: 1,
            message: None,
        }
    }

    /// Prints what is still to be said. A script that asked for `json` gets its one object.
    pub fn report(self, json: bool) -> ExitCode {
        if let Some(message) = self.message {
            eprintln!("drops: {message}");
            if json {
                println!("{}", serde_json::json!({ "error": message }));
            }
        }
        ExitCode::from(self.status)
    }
}

/// Any error is a failure, unless the command says that the input was to blame.
impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::failed(error)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.message.as_deref().unwrap_or_default())
    }
}
