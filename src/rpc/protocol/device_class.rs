//! Home Assistant's device classes, and the entities and units that each class allows.
//!
//! Home Assistant drops an entity if it does not know its class, or if the unit does not suit the
//! class. The tables come from its `binary_sensor`, `switch`, `sensor` and `number` components,
//! release 2026.12.

/// The classes of a `binary_sensor`.
const ON_OR_OFF: &str = "battery battery_charging carbon_monoxide cold connectivity door \
    garage_door gas glass_break heat light lock moisture motion moving occupancy opening plug \
    power presence problem running safety smoke sound tamper update vibration window";
const SWITCH: &str = "outlet switch";

const ENERGY: &str = "J,kJ,MJ,GJ,mWh,Wh,kWh,MWh,GWh,TWh,cal,kcal,Mcal,Gcal,thm";
const PRESSURE: &str = "mPa,Pa,hPa,kPa,mbar,cbar,bar,atm,mmHg,inHg,inH₂O,psi";
const VOLUME: &str = "mL,L,m³,gal,ft³,CCF,MCF,fl. oz.";

/// The classes that a count may have, since they can be a total, and their units.
const TOTALS: &[(&str, &str)] = &[
    ("area", "mm²,cm²,m²,km²,ha,in²,ft²,yd²,mi²,ac"),
    ("distance", "mm,cm,m,km,in,ft,yd,mi,nmi"),
    ("duration", "μs,ms,s,min,h,d"),
    ("energy", ENERGY),
    ("gas", "L,m³,ft³,CCF,MCF"),
    ("precipitation", "mm,cm,in"),
    ("reactive_energy", "varh,kvarh"),
    ("volume", VOLUME),
    ("water", "L,m³,gal,ft³,CCF,MCF"),
    ("weight", "μg,mg,g,kg,oz,lb,st"),
];

/// The other classes that a number may have, and their units. An empty string means no unit.
const MEASURES: &[(&str, &str)] = &[
    ("apparent_power", "mVA,VA,kVA"),
    ("atmospheric_pressure", PRESSURE),
    ("battery", "%"),
    ("carbon_dioxide", "ppm"),
    ("carbon_monoxide", "ppb,ppm,μg/m³,mg/m³"),
    ("conductivity", "μS/cm,mS/cm,S/cm"),
    ("current", "μA,mA,A"),
    ("energy_storage", ENERGY),
    ("frequency", "mHz,Hz,kHz,MHz,GHz"),
    ("humidity", "%"),
    ("illuminance", "lx"),
    ("irradiance", "W/m²,BTU/(h⋅ft²)"),
    ("moisture", "%"),
    ("ph", ""),
    ("power", "mW,W,kW,MW,GW,TW"),
    ("power_factor", "%,"),
    ("precipitation_intensity", "mm/h,mm/d,in/h,in/d"),
    ("pressure", PRESSURE),
    ("reactive_power", "mvar,var,kvar"),
    ("signal_strength", "dB,dBm"),
    ("sound_pressure", "dB,dBA"),
    ("speed", "mm/s,m/s,m/min,km/h,in/s,ft/s,mph,kn"),
    ("temperature", "°C,°F,K"),
    ("voltage", "μV,mV,V,kV,MV"),
    (
        "volume_flow_rate",
        "mL/s,L/s,L/min,L/h,m³/s,m³/min,m³/h,ft³/min,gal/min,gal/h,gal/d",
    ),
    ("volume_storage", VOLUME),
    ("wind_direction", "°"),
    (
        "wind_speed",
        "mm/s,m/s,m/min,km/h,in/s,ft/s,mph,kn,Beaufort",
    ),
];

/// The kind of entity as which Home Assistant shows a line.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Entity {
    OnOrOff,
    Switch,
    Number,
    Count,
}

impl Entity {
    /// Each class that this entity can have, with its units if it has any to choose.
    fn choices(self) -> Vec<(&'static str, Option<&'static str>)> {
        let (plain, tables): (_, &[_]) = match self {
            Self::OnOrOff => (ON_OR_OFF, &[]),
            Self::Switch => (SWITCH, &[]),
            Self::Number => ("", &[TOTALS, MEASURES]),
            Self::Count => ("", &[TOTALS]),
        };
        let plain = plain.split_whitespace().map(|class| (class, None));
        let rows = tables.iter().copied().flatten();
        let rows = rows.map(|&(class, units)| (class, Some(units)));
        plain.chain(rows).collect()
    }

    pub(crate) fn classes(self) -> impl Iterator<Item = &'static str> {
        self.choices().into_iter().map(|(class, _)| class)
    }

    /// The units that a class allows for this entity, separated by commas.
    pub(crate) fn units(self, class: &str) -> Option<&'static str> {
        self.choices().iter().find(|row| row.0 == class)?.1
    }

    /// Whether Home Assistant takes this class for this entity, on a line with this unit.
    pub(crate) fn takes(self, class: &str, unit: Option<&str>) -> bool {
        // Home Assistant accepts the micro sign in place of the Greek letter mu.
        let unit = unit.unwrap_or("").replace('\u{b5}', "μ");
        self.choices().into_iter().any(|(known, units)| {
            known == class && units.is_none_or(|units| units.split(',').any(|one| one == unit))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Entity::{Count, Number, OnOrOff, Switch};

    #[test]
    fn a_class_goes_with_its_own_entities_and_units() {
        assert!(OnOrOff.takes("door", Some("times")) && !Switch.takes("door", None));
        assert!(Count.takes("water", Some("L")) && !OnOrOff.takes("water", Some("L")));
        assert!(!Count.takes("water", Some("l")) && !Count.takes("water", None));
        assert!(Number.takes("voltage", Some("\u{b5}V")) && !Count.takes("voltage", Some("V")));
        assert!(Number.takes("ph", None) && !Number.takes("ph", Some("pH")));
    }
}
