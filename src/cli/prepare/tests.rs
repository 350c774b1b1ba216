use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use crate::card::MODELS;

/// Generates the udev rules from the catalogue of models.
fn rules() -> String {
    let mut models = BTreeMap::new();
    for model in &MODELS {
        if let Some(id) = model.pci_id() {
            models.entry(id).or_insert(model.key);
        }
    }
    let mut vendors: Vec<_> = models
        .keys()
        .map(|id| format!("{:#06x}", id.vendor))
        .collect();
    vendors.dedup();

    let mut text = String::from(
        "# Keeps Comedi off the cards that /etc/dio8255/config.toml names, and off no others.\n\
         # A card whose backend is comedi is left to it.\n\
         # Generated from the catalogue: UPDATE_DOCS=1 cargo test --lib udev\n\
         \n\
         SUBSYSTEM!=\"pci\", GOTO=\"dio8255_end\"\n\
         ACTION==\"remove\", GOTO=\"dio8255_end\"\n\
         \n\
         # For `udevadm info`, and for rules of your own.\n",
    );
    for (id, key) in models {
        let (vendor, device) = (id.vendor, id.device);
        let test = format!("ATTR{{vendor}}==\"{vendor:#06x}\", ATTR{{device}}==\"{device:#06x}\"");
        writeln!(text, "{test}, ENV{{DIO8255_MODEL}}=\"{key}\"").unwrap();
    }
    text + &format!(
        "\n\
         # This runs before 80-drivers.rules loads a module. It goes by vendor, because a card\n\
         # that is not listed can load a module that then binds to one that is.\n\
         ACTION==\"add\", ATTR{{vendor}}==\"{}\", \\\n  \
         TEST==\"/etc/dio8255/config.toml\", RUN+=\"/usr/bin/dio8255 prepare --reserve\"\n\
         \n\
         LABEL=\"dio8255_end\"\n",
        vendors.join("|")
    )
}

#[test]
fn the_udev_rules_agree_with_the_catalogue() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("udev/70-dio8255.rules");
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, rules()).unwrap();
    }
    let shipped = fs::read_to_string(path).unwrap();
    assert_eq!(shipped, rules(), "rerun with UPDATE_DOCS=1");
}
