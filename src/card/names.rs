//! Finding a model by a name that its owner knows: our key, what is printed on the card, with or
//! without its maker, or Comedi's name for the board or its driver.
//!
//! Makers have given different cards almost the same name: NI has the PCI-DIO-96, and Measurement
//! Computing the PCI-DIO96. So punctuation is ignored only where it does not distinguish two cards.

use super::{
    catalogue::{COMEDI, MODELS},
    layout::Layout,
    model::{Model, PciId},
};
use crate::error::{Error, Result, error};

/// Each maker's name as it appears in the catalogue, with its aliases in [`squash`]ed form. The
/// short aliases are the prefixes of Comedi's board names.
const MAKERS: [(&str, &[&str]); 10] = [
    ("ACCES", &["accesio", "accesioproducts"]),
    ("ADLINK", &["adl", "nudaq", "adlinknudaq"]),
    ("Advantech", &["adv"]),
    ("Amplicon", &["amplc", "ampliconliveline"]),
    ("Axiom", &["axiomtek"]),
    ("Diamond", &["diamondsystems"]),
    ("ICS Advent", &["ics", "industrialcomputersource"]),
    ("MCC", &["cb", "computerboards", "measurementcomputing"]),
    ("NI", &["nationalinstruments"]),
    ("WinSystems", &[]),
];

/// Names that follow from neither a model's key nor its name, [`squash`]ed, each with its key.
const OTHER_NAMES: [(&str, &str); 7] = [
    ("8255", Model::GENERIC),
    ("8255a", Model::GENERIC),
    ("82c55", Model::GENERIC),
    ("82c55a", Model::GENERIC),
    ("i8255", Model::GENERIC),
    ("gpiomm12", "gpio-mm"),
    ("pci1739", "pci-1739u"),
];

/// No real name is longer. The limit bounds the cost of comparing.
const MAX_NAME: usize = 80;

/// Only the letters and digits, in lower case.
fn squash(text: &str) -> String {
    let kept = text.chars().filter(|c| c.is_alphanumeric());
    kept.flat_map(char::to_lowercase).collect()
}

fn maker_named(text: &str) -> Option<&'static str> {
    let text = squash(text);
    let mut makers = MAKERS.into_iter();
    let found = makers.find(|(name, others)| squash(name) == text || others.contains(&&*text));
    found.map(|(name, _)| name)
}

/// Whether the text is a maker's name and no more.
pub(crate) fn is_maker(text: &str) -> bool {
    maker_named(text).is_some()
}

/// A name as it was typed, in lower case, without its maker and its revision.
struct Typed {
    maker: Option<&'static str>,
    card: String,
}

impl Typed {
    fn new(text: &str) -> Self {
        let text: String = text.trim().to_lowercase().chars().take(MAX_NAME).collect();
        let text = text.split(" rev").next().unwrap_or_default();
        // Find the longest prefix that names a maker.
        let mut breaks = text.rmatch_indices([' ', '-', '_']).map(|(at, _)| at);
        let split = breaks.find_map(|at| Some((maker_named(&text[..at])?, &text[at + 1..])));
        let (maker, card) = split.map_or((None, text), |(maker, card)| (Some(maker), card));
        let card = card.trim().to_owned();
        Self { maker, card }
    }

    /// The candidate models. If the name includes a maker, other makers' models are excluded.
    fn models(&self) -> impl Iterator<Item = &'static Model> {
        Model::all().filter(|model| self.maker.is_none_or(|maker| model.maker() == Some(maker)))
    }

    fn matching(&self, test: impl Fn(&Model) -> bool) -> Vec<&'static Model> {
        self.models().filter(|model| test(model)).collect()
    }

    /// The models that have this name. More than one means that it is ambiguous.
    fn meanings(&self) -> Vec<&'static Model> {
        let exact = self.matching(|model| model.spellings().contains(&self.card));
        if !exact.is_empty() {
            return exact;
        }
        let squashed = squash(&self.card);
        let loose = self.matching(|model| {
            let mut spellings = model.spellings().into_iter();
            spellings.any(|name| squash(&name) == squashed)
                || OTHER_NAMES.contains(&(&squashed, model.key))
        });
        let [only] = loose[..] else { return loose };
        // With its hyphen, PCI-DIO-24 is the start of ACCES's names, and not MCC's PCI-DIO24.
        let begun = |model: &Model| model.printed().to_lowercase().starts_with(&self.card);
        self.matching(|model| model == only || (model.maker() != only.maker() && begun(model)))
    }

    /// The models within one typo of the name, provided that they are all from one maker.
    fn near_misses(&self) -> Vec<&'static Model> {
        let is_near = |name: &String| strsim::osa_distance(name, &self.card) <= 1;
        let near = self.matching(|model| model.spellings().iter().any(is_near));
        match near.iter().all(|model| model.maker() == near[0].maker()) {
            true => near,
            false => Vec::new(),
        }
    }
}

impl Model {
    /// The catalogue, and the model for any other card that Comedi drives.
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        MODELS.iter().chain([&COMEDI])
    }

    /// The one model that has this name.
    pub(crate) fn find(name: &str) -> Result<&'static Self> {
        if let Some(model) = Self::all().find(|model| model.key.eq_ignore_ascii_case(name)) {
            return Ok(model);
        }
        let typed = Typed::new(name);
        let mut meanings = typed.meanings();
        if meanings.is_empty() {
            meanings = Self::with_comedi_driver(name).collect();
        }
        match meanings[..] {
            [model] => Ok(model),
            [] => Err(unknown(name, &typed)),
            _ => Err(error!(
                Usage,
                "{name:?} can mean several cards";
                "write {}", choices(&meanings)
            )),
        }
    }

    /// The models with this id. The first is the one to assume.
    pub(crate) fn with_id(id: PciId) -> impl Iterator<Item = &'static Self> {
        MODELS.iter().filter(move |m| m.pci_id() == Some(id))
    }

    /// The models that this module of Comedi's drives.
    pub(crate) fn with_comedi_driver(module: &str) -> impl Iterator<Item = &'static Self> {
        let module = squash(module);
        let has_it = move |model: &&Self| model.comedi.is_some_and(|own| squash(own) == module);
        MODELS.iter().filter(has_it)
    }

    /// Whether a search for `text` should list this model.
    pub(crate) fn answers_to(&self, text: &str) -> bool {
        let id = self.pci_id().map(|id| id.to_string());
        let mut fields = [self.key, self.name].into_iter().chain(id.as_deref());
        fields.any(|field| field.to_lowercase().contains(&text.to_lowercase()))
            || maker_named(text).is_some_and(|maker| self.maker() == Some(maker))
            || Typed::new(text).meanings().contains(&self)
            || Self::with_comedi_driver(text).any(|model| model == self)
    }

    fn maker(&self) -> Option<&'static str> {
        let mut makers = MAKERS.into_iter().map(|(maker, _)| maker);
        makers.find(|maker| self.name.starts_with(maker))
    }

    /// The name without the maker.
    fn printed(&self) -> &'static str {
        self.name[self.maker().map_or(0, str::len)..].trim_start()
    }

    fn spellings(&self) -> [String; 2] {
        [self.key.to_owned(), self.printed().to_lowercase()]
    }
}

impl Layout {
    /// The layout of a model that `dio8255 models` lists, such as `pci-dio96`.
    pub fn of_model(model: &str) -> Result<Self> {
        Ok(Model::find(model)?.layout())
    }
}

/// `pci-dio96 for the MCC PCI-DIO96, or ni-pci-dio-96 for the NI PCI-DIO-96`.
fn choices(models: &[&Model]) -> String {
    let each = models
        .iter()
        .map(|m| format!("{} for the {}", m.key, m.name));
    each.collect::<Vec<_>>().join(", or ")
}

fn unknown(name: &str, typed: &Typed) -> Error {
    let list = match typed.maker.or_else(|| maker_named(name)) {
        Some(maker) => format!("`dio8255 models {}` lists that maker's", squash(maker)),
        None => "`dio8255 models` lists them all".to_owned(),
    };
    let near: Vec<_> = typed.near_misses().iter().map(|model| model.key).collect();
    if !near.is_empty() {
        return error!(Usage, "no model {name:?}"; "did you mean {}? {list}", near.join(" or "));
    }
    error!(
        Usage,
        "no model {name:?}";
        "{list}. Describe an unlisted card as `generic`, or as `comedi` if Comedi drives it"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: &str) -> &'static str {
        Model::find(name).unwrap_or_else(|e| panic!("{e}")).key
    }

    fn refusal(name: &str) -> String {
        Model::find(name).expect_err(name).to_string()
    }

    #[test]
    fn every_card_is_found_by_its_printed_name_with_or_without_its_maker() {
        for model in MODELS.iter().filter(|model| !model.is_generic()) {
            let (maker, printed) = (model.maker().expect(model.key), model.printed());
            for name in [
                printed.to_owned(),
                printed.to_lowercase(),
                format!("{maker} {printed}"),
                format!(" {maker}-{printed} Rev. B"),
                format!("{maker} {}", squash(printed)),
            ] {
                assert_eq!(key(&name), model.key, "{name}");
            }
        }
    }

    #[test]
    fn a_hyphen_or_a_maker_tells_namesakes_apart() {
        for (name, expected) in [
            ("PCI-DIO-96", "ni-pci-dio-96"),
            ("PCI-DIO96", "pci-dio96"),
            ("National Instruments PCI-DIO96", "ni-pci-dio-96"),
            ("Measurement Computing PCI-DIO-96", "pci-dio96"),
            ("PCI-DIO-24H", "acces-pci-dio-24h"),
            ("ComputerBoards PCI-DIO-24H", "pci-dio24h"),
            ("ACCES I/O PCIe-DIO24", "acces-pcie-dio-24"),
            ("PC-DIO-96", "pc-dio96"),
            ("NuDAQ PCI-7248", "pci-7248"),
            ("GPIO-MM-12", "gpio-mm"),
        ] {
            assert_eq!(key(name), expected, "{name}");
        }
        for (name, both) in [
            ("pcidio96", ["pci-dio96 for the MCC", "ni-pci-dio-96 for"]),
            ("PCI DIO 24H", ["pci-dio24h for", "acces-pci-dio-24h for"]),
            ("PCI-DIO-24", ["pci-dio24 for", "acces-pci-dio-24d for"]),
        ] {
            let said = refusal(name);
            assert!(both.iter().all(|part| said.contains(part)), "{said}");
        }
    }

    #[test]
    fn comedis_boards_and_drivers_are_known() {
        for (name, expected) in [
            ("8255", "generic"),
            ("pcl724", "pcl-724"),
            ("acl7122", "acl-7122"),
            ("pet48dio", "pet-48dio"),
            ("pcm3724", "pcm-3724"),
            ("amplc_pc236", "pc36at"),
            ("amplc_pci236", "pci236"),
            ("adl_pci-7296", "pci-7296"),
            ("cb_pci-dio24h", "pci-dio24h"),
            ("ni_pci-dio-96", "ni-pci-dio-96"),
            ("ni_pxi-6508", "pxi-6508"),
            ("pci1739", "pci-1739u"),
        ] {
            assert_eq!(key(name), expected, "{name}");
        }
        assert!(refusal("8255_pci").contains("pci-7224 for the ADLINK"));
        assert!(refusal("amplc_dio200").contains("pc272e for the Amplicon"));
        assert!(refusal("ni_daq_dio24").contains("as `comedi`"));
    }

    #[test]
    fn another_makers_card_is_never_suggested() {
        for name in [
            "ACCES PCI-DIO-96",
            "NI PCI-DIO-24H",
            "MCC PCI-7248",
            "Keithley PIO-24",
            "PCI-DIO-120",
            "PCI-DAS1602/16",
            "pc-dio24h",
            "DIO-48",
            "",
            "é é",
        ] {
            let said = refusal(name);
            assert!(said.starts_with("no model"), "{said}");
            assert!(!said.contains("did you mean"), "{said}");
        }
        assert!(refusal("PCI-1752").contains("mean pci-1751 or pci-1753?"));
        assert!(refusal("ACCES PCI-DIO-96").contains("`dio8255 models acces`"));
    }
}
