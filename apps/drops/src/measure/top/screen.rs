//! The terminal: taking it over, drawing lines on it, and giving it back as it was.

use std::io::{self, Write};

use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::table::printable;

/// The alternate screen, with no cursor and no wrapping of long lines.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

#[derive(Clone, Copy)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

/// The values are those of the terminal's own codes.
#[derive(Clone, Copy, PartialEq)]
pub enum Ink {
    Plain = 0,
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Blue = 34,
    Magenta = 35,
    Cyan = 36,
}

#[derive(Default)]
pub struct Line(Vec<(Ink, String)>);

impl Line {
    pub fn of(text: impl AsRef<str>) -> Self {
        Self::default().then(Ink::Plain, text)
    }

    pub fn inked(ink: Ink, text: impl AsRef<str>) -> Self {
        Self::default().then(ink, text)
    }

    pub fn then(mut self, ink: Ink, text: impl AsRef<str>) -> Self {
        self.0.push((ink, printable(text.as_ref())));
        self
    }

    pub fn plain(&self) -> String {
        let text: String = self.0.iter().map(|(_, text)| text.as_str()).collect();
        text.trim_end().to_owned()
    }

    fn coloured(&self) -> String {
        let piece = |(ink, text): &(Ink, String)| format!("\x1b[{}m{text}\x1b[m", *ink as u8);
        self.0.iter().map(piece).collect()
    }
}

pub struct Screen {
    /// How the keyboard was set, if there is one.
    keyboard: Option<Termios>,
    colours: bool,
}

impl Screen {
    pub fn enter() -> io::Result<Self> {
        let screen = Self {
            keyboard: termios::tcgetattr(io::stdin()).ok(),
            colours: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        };
        if let Some(mut keyboard) = screen.keyboard.clone() {
            keyboard.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
            keyboard.special_codes[SpecialCodeIndex::VMIN] = 0;
            keyboard.special_codes[SpecialCodeIndex::VTIME] = 0;
            termios::tcsetattr(io::stdin(), OptionalActions::Now, &keyboard)?;
        }
        send(ENTER)?;
        Ok(screen)
    }

    pub fn size(&self) -> Size {
        let size = termios::tcgetwinsize(io::stdout())
            .ok()
            .filter(|size| size.ws_row > 0);
        let (columns, rows) = size.map_or((80, 24), |size| (size.ws_col, size.ws_row));
        Size {
            columns: columns.into(),
            rows: rows.into(),
        }
    }

    /// A key that was pressed. It does not wait for one.
    pub fn key(&mut self) -> Option<u8> {
        self.keyboard.as_ref()?;
        let mut key = [0];
        (rustix::io::read(io::stdin(), &mut key) == Ok(1)).then_some(key[0])
    }

    /// Writes over the last frame row by row, since clearing the screen first would flicker.
    pub fn show(&mut self, lines: &[Line]) -> io::Result<()> {
        let text = if self.colours {
            Line::coloured
        } else {
            Line::plain
        };
        let rows = (0..self.size().rows).map(|row| {
            let text = lines.get(row).map(text).unwrap_or_default();
            format!("\x1b[{}H\x1b[K{text}", row + 1)
        });
        send(&rows.collect::<String>())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = send(LEAVE);
        if let Some(keyboard) = &self.keyboard {
            _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, keyboard);
        }
    }
}

fn send(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}
