//! The 8255 datasheet in types. Nothing here touches a card.
//!
//! A value that the datasheet forbids cannot be built: there is no bit 8, no mode 2 on port B
//! and no handshake on port C. In signal names, `#` marks active low.
//!
//! ```
//! use dio8255::chip::{Direction::{Input, Output}, Mode, ModeA, ModeB, Port};
//!
//! // A keyboard on port A and a printer on port B.
//! let mode = Mode {
//!     a: ModeA::Strobed(Input),
//!     b: ModeB::Strobed(Output),
//!     c_upper: Output,
//!     c_lower: Output,
//! };
//! assert_eq!(mode.word(), 0xb4);
//! assert_eq!(mode.outputs(Port::C), 0b1100_0000); // the handshakes take the other six pins
//! ```

mod handshake;
mod mode;
mod pin;

pub use handshake::{Handshake, Status};
pub use mode::{Mode, ModeA, ModeB, bsr_word};
pub use pin::{Bit, Direction, Level, Pin, Port};
