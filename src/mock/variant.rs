//! The ways in which real chips differ from the ideal one of the datasheet.

/// One way in which a real chip can differ from an ideal 8255A. A chip may have several.
///
/// ```
/// use dio8255::chip::{Direction::{Input, Output}, Mode, Port};
/// use dio8255::mock::{MockCard, Variant};
///
/// let card = MockCard::new(1)?;
/// card.set_variants(&[Variant::ReadsLatch])?;
/// card.stick(0, Port::A, 0x01, 0x00)?;
///
/// let mut driver = card.driver();
/// driver.configure(0, Mode::basic(Output, Input, Input), [0xff, 0, 0])?;
/// assert_eq!(card.pins(0)?[0], 0xfe);
/// driver.verify(0, Port::A)?; // the short does not show
/// # Ok::<(), dio8255::Error>(())
/// ```
// The order decides each variant's bit in the mock's stored state, so new ones go at the end.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Variant {
    /// The control register reads back the last mode word, as on the 82C55A.
    ReadsMode,
    /// A read of an output gives its latch, so a stuck pin does not show.
    ReadsLatch,
    /// A mode write leaves the latch of port B as it was. After a reset that latch is all ones.
    KeepsPortB,
    /// A read of the control register gives a different value each time, unless the chip also has
    /// [`ReadsMode`](Self::ReadsMode).
    ControlNoise,
    /// A strobed output raises no INTR until its first acknowledge after a mode write.
    LateIntr,
    /// A strobed input has IBF high after a mode write, though nothing has strobed.
    FalseIbf,
    /// The pull-ups are too weak for an 82C55A's bus hold. A pin of port A that has been low stays low
    /// when it is released, until the chip, a wire or a peripheral drives it high.
    BusHold,
}

impl Variant {
    /// Every variant.
    pub const ALL: &[Self] = &[
        Self::ReadsMode,
        Self::ReadsLatch,
        Self::KeepsPortB,
        Self::ControlNoise,
        Self::LateIntr,
        Self::FalseIbf,
        Self::BusHold,
    ];

    /// Its name in `dio8255 sim chip`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::ReadsMode => "reads-mode",
            Self::ReadsLatch => "reads-latch",
            Self::KeepsPortB => "keeps-port-b",
            Self::ControlNoise => "control-noise",
            Self::LateIntr => "late-intr",
            Self::FalseIbf => "false-ibf",
            Self::BusHold => "bus-hold",
        }
    }

    pub(super) const fn mask(self) -> u8 {
        1 << self as u8
    }
}
