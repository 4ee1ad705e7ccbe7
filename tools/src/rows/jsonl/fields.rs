//! Picks the fields that make a row out of one JSON object, and checks the syntax of the rest.

use std::fmt;

use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const BASE64_SUFFIX: &str = "_base64";

/// The fields to look for.
pub(super) struct Names {
    pub(super) key: String,
    /// `None` if the value is the whole object.
    pub(super) value: Option<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    /// As the input spells it.
    pub(super) json: &'a RawValue,
    /// Its name ends in `_base64`.
    pub(super) base64: bool,
}

#[derive(Default)]
pub(super) struct Fields<'a> {
    pub(super) key: Option<Field<'a>>,
    pub(super) value: Option<Field<'a>>,
    pub(super) table: Option<&'a RawValue>,
    pub(super) types: Option<&'a RawValue>,
    pub(super) has_others: bool,
}

impl<'a> Fields<'a> {
    pub(super) fn parse(object: &'a str, names: &Names) -> serde_json::Result<Self> {
        let mut parser = serde_json::Deserializer::from_str(object);
        let fields = parser.deserialize_map(names)?;
        parser.end()?;
        Ok(fields)
    }
}

impl<'de> Visitor<'de> for &Names {
    type Value = Fields<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<'de>, A::Error> {
        let mut fields = Fields::default();
        while let Some((name, json)) = map.next_entry::<String, &RawValue>()? {
            let field = Field { json, base64: name.ends_with(BASE64_SUFFIX) };
            let is_named = |wanted: &str| matches!(name.strip_prefix(wanted), Some("" | BASE64_SUFFIX));
            // One field may be both.
            let is_key = is_named(&self.key);
            let is_value = self.value.as_deref().is_some_and(is_named);
            if is_key && fields.key.replace(field).is_some() {
                return Err(de::Error::custom("the key is given twice"));
            }
            if is_value && fields.value.replace(field).is_some() {
                return Err(de::Error::custom("the value is given twice"));
            }
            if is_key || is_value {
                continue;
            }
            match &*name {
                "table" => fields.table = Some(json),
                "types" => fields.types = Some(json),
                _ => fields.has_others = true,
            }
        }
        Ok(fields)
    }
}
