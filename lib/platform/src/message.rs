//! Typed messages over a scheme's `call`.
//!
//! The encoding is positional. A protocol stays compatible by adding variants at the end of its
//! enums, and never by adding fields.

use serde::{Deserialize, Serialize};

use crate::{Errno, Result};

/// The most bytes in one request or reply.
pub const LIMIT: usize = 1 << 20;

pub fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(message).map_err(|_| Errno::BAD_MESSAGE)
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Errno::BAD_MESSAGE)
}

/// Declares a service's calls, each with the type of its reply. The module must have an `Error`. It gets:
///
/// - `Call`, the message, with a variant for each call in this order.
/// - `Client`, with a method for each call, for whatever can `send` one.
/// - `Server`, with the same methods for the service to implement, and `dispatch` to choose among them.
///
/// ```
/// use platform::{Errno as Error, message};
///
/// platform::protocol! {
///     /// Fails for zero.
///     fn divide(number: u32, by: u32) -> u32;
/// }
///
/// struct Calculator;
///
/// impl Server for Calculator {
///     type Failure = Error;
///
///     fn divide(&self, number: u32, by: u32) -> Result<u32, Error> {
///         number.checked_div(by).ok_or(Error::INVALID)
///     }
/// }
///
/// struct Loopback;
///
/// impl Client for Loopback {
///     fn send<T: serde::de::DeserializeOwned>(&self, call: Call) -> Result<T, Error> {
///         message::decode(&Calculator.dispatch(call)?)?
///     }
/// }
///
/// assert_eq!([Loopback.divide(6, 3), Loopback.divide(6, 0)], [Ok(2), Err(Error::INVALID)]);
/// ```
#[macro_export]
macro_rules! protocol {
    ($( $(#[$doc:meta])* fn $call:ident($($field:ident: $type:ty),* $(,)?) -> $reply:ty; )*) => {
        #[allow(non_camel_case_types)]
        #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
        pub enum Call {
            $( $(#[$doc])* $call { $($field: $type),* }, )*
        }

        pub trait Client {
            /// Carries a call to the service, and the reply back.
            fn send<T: serde::de::DeserializeOwned>(&self, call: Call) -> std::result::Result<T, Error>;

            $(
                $(#[$doc])*
                fn $call(&self, $($field: $type),*) -> std::result::Result<$reply, Error> {
                    self.send(Call::$call { $($field),* })
                }
            )*
        }

        pub trait Server {
            /// The service's own error, which may tell more apart than its clients are told.
            type Failure: Into<Error>;

            $( fn $call(&self, $($field: $type),*) -> std::result::Result<$reply, Self::Failure>; )*

            /// Serves a call, and encodes its reply.
            fn dispatch(&self, call: Call) -> $crate::Result<Vec<u8>> {
                match call {
                    $( Call::$call { $($field),* } => {
                        $crate::message::encode(&self.$call($($field),*).map_err(Into::<Error>::into))
                    } )*
                }
            }
        }
    };
}
