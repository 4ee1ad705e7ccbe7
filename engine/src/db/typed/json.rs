//! Values that serde turns into JSON.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserializer, Serialize, forward_to_deserialize_any};

use super::{Encode, EncodingError, Value};

/// A value that is stored as JSON, so that `mendb get` shows it and its struct can gain optional fields.
///
/// A table remembers the name that serde has for `T`, and refuses another. If you rename the type, keep that name with
/// `#[serde(rename = "OldName")]`. A map, a list, an untagged enum and a struct with a flattened field have none.
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Order {
///     cents: u64,
/// }
///
/// let orders = db.typed_table::<(u32, String), mendb::Json<Order>>("orders")?;
/// db.write(|tx| orders.put(tx, (7, "pens"), &Order { cents: 450 }))?;
/// let order = orders.get(&db.snapshot(), (7, "pens"))?.expect("it was just put");
/// assert_eq!(order.cents, 450);
/// # Ok::<(), mendb::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

impl<T> Deref for Json<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Json<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: DeserializeOwned> Value for Json<T> {
    fn type_name() -> String {
        match T::deserialize(AskName) {
            Err(Name(Some(name))) => format!("Json<{name}>"),
            _ => "Json".into(),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Json<T>, EncodingError> {
        Ok(Json(serde_json::from_slice(bytes)?))
    }
}

impl<T: Serialize + DeserializeOwned> Encode<Json<T>> for &T {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        let start = out.len();
        serde_json::to_writer(&mut *out, self)?;
        // JSON writes `null` for a float that is not finite, and has no limit on nesting until it is read. Such a
        // value must fail now, and not each time that someone reads it.
        match serde_json::from_slice::<T>(&out[start..]) {
            Ok(_) => Ok(()),
            Err(error) => Err(format!("its JSON could not be read back: {error}").into()),
        }
    }
}

impl<T: Serialize + DeserializeOwned> Encode<Json<T>> for Json<T> {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        Encode::<Json<T>>::encode(&&self.0, out)
    }
}

impl<T: Serialize + DeserializeOwned> Encode<Json<T>> for &Json<T> {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        Encode::<Json<T>>::encode(&&self.0, out)
    }
}

/// Learns a type's name from the first thing that it asks of a deserializer. [`std::any::type_name`] would not do,
/// since it changes with the compiler and with the module that the type is in.
struct AskName;

/// The answer, which travels as that deserializer's error.
#[derive(Debug, thiserror::Error)]
#[error("only the name of the type was wanted")]
struct Name(Option<&'static str>);

impl de::Error for Name {
    fn custom<M: fmt::Display>(_: M) -> Name {
        Name(None)
    }
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for AskName {
    type Error = Name;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Name> {
        Err(Name(None))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: Names,
        _: V,
    ) -> Result<V::Value, Name> {
        Err(Name(Some(name)))
    }

    fn deserialize_enum<V: Visitor<'de>>(self, name: &'static str, _: Names, _: V) -> Result<V::Value, Name> {
        Err(Name(Some(name)))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, _: V) -> Result<V::Value, Name> {
        Err(Name(Some(name)))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: usize,
        _: V,
    ) -> Result<V::Value, Name> {
        Err(Name(Some(name)))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        seq tuple map identifier ignored_any
    }
}
