//! Chooses the cards for a starter config file, and their backends.

use crate::backend::{Function, Host};
use crate::card::{Address, Backend, Bus, Model, Spec, is_maker};
use crate::error::{Result, bail};

/// The most words that a maker's name has.
const MAKER_WORDS: usize = 3;

/// Returns the cards that were asked for, or else the PCI cards that are present. If there are
/// several cards of one model, each gets its own entry with its slot.
pub(super) fn choose(asked: &[String], present: &[Function]) -> Result<Vec<Spec>> {
    let mut found: Vec<&Model> = Vec::new();
    for model in present.iter().filter_map(|f| Model::with_id(f.id).next()) {
        if !found.contains(&model) {
            found.push(model);
        }
    }
    let mut wanted = Vec::new();
    for name in names(asked) {
        // The name of a Comedi PCI driver stands for all of its cards that are present.
        let driven = Model::with_comedi_driver(&name).filter(|model| found.contains(model));
        let driven: Vec<_> = driven.map(|model| model.key.to_owned()).collect();
        wanted.extend(if driven.is_empty() {
            vec![name]
        } else {
            driven
        });
    }
    if wanted.is_empty() {
        wanted.extend(found.iter().map(|model| model.key.to_owned()));
    }
    if wanted.is_empty() {
        bail!(
            Usage,
            "no known PCI card is present, and an ISA card cannot be detected";
            "name yours, as in `dio8255 init pc-dio24@0x210`. `dio8255 models` lists the models"
        );
    }
    let mut cards = Vec::new();
    for card in &wanted {
        let bare = Model::find(card).ok().filter(|_| !card.contains('@'));
        let id = bare.and_then(Model::pci_id);
        let same_model: Vec<_> = present.iter().filter(|f| Some(f.id) == id).collect();
        if let Some(base) = bare.and_then(Model::factory_base) {
            log::warn!("assuming the factory base, {base:#x}; check the card's switches");
            cards.push(Spec::parse(&format!("{card}@{base:#x}"))?);
        } else if same_model.len() > 1 {
            for function in same_model {
                cards.push(Spec::parse(&format!("{card}@{}", function.slot))?);
            }
        } else {
            cards.push(Spec::parse(card)?);
        }
    }
    Ok(cards)
}

/// Joins arguments that belong together: a maker and its card, as in `NI PC-DIO-24`, or a card and
/// its address, as in `8255 0x300,0x304`.
fn names(mut words: &[String]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    while let [word, ..] = words {
        let is_maker_up_to = |&end: &usize| is_maker(&words[..end].join(" "));
        let maker = (1..words.len().min(MAKER_WORDS + 1)).rfind(is_maker_up_to);
        let (name, rest) = words.split_at(maker.unwrap_or(0) + 1);
        let looks_like_address = word.starts_with(|c: char| c.is_ascii_digit() || c == '/');
        let is_address = looks_like_address && !word.contains('@') && Model::find(word).is_err();
        match names.last_mut() {
            Some(last) if is_address && !last.contains('@') => *last = format!("{last}@{word}"),
            _ => names.push(name.join(" ")),
        }
        words = rest;
    }
    names
}

/// Adapts the cards to this machine. It selects Comedi where no other backend would work, assigns a
/// device node to each ISA card that uses Comedi, and counts the chips of a device that only Comedi
/// knows.
pub(super) fn adapt_to_host(
    host: &Host,
    cards: Vec<Spec>,
    present: &[Function],
) -> Result<Vec<Spec>> {
    let mut isa_nodes = 0;
    let mut adapted = Vec::new();
    for mut card in cards {
        let address = host.locate(&[("", &card)]).remove(0).ok();
        let function = present
            .iter()
            .find(|function| address == Some(Address::Pci(function.slot)));
        let is_found = function.is_some() || card.ports().is_some();
        if card.backend() == Backend::Auto && is_found && host.leaves_only_comedi(&card, function) {
            let model = card.model();
            log::warn!(
                "kernel lockdown leaves only Comedi for the {model}, so the config file \
                 selects that backend"
            );
            card = card.with_backend(Backend::Comedi)?;
        }
        if card.backend() == Backend::Comedi {
            let survey = address.and_then(|address| host.survey_comedi(&card, &address).ok());
            if card.ports().is_some() && card.device().is_none() {
                let attached = survey.map(|survey| survey.node.path.display().to_string());
                card = card.with_device(attached.unwrap_or(format!("/dev/comedi{isa_nodes}")));
                isa_nodes += 1;
            } else if let Some(survey) = survey.filter(|_| card.entry().bus == Bus::Comedi) {
                card = card.with_chips(survey.chips);
            }
        }
        adapted.push(card);
    }
    Ok(adapted)
}
