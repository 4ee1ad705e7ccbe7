//! Tables of Rust values. Start at [`TypedTable`].
//!
//! | Type | Is stored as | May be given as |
//! |---|---|---|
//! | `u8` to `u128` | its bytes, the highest first | itself, or a reference |
//! | `i8` to `i128` | the same, with the sign bit flipped | the same |
//! | `bool`, `()` | one byte; nothing | the same |
//! | `String` | its UTF-8 | also `&str` |
//! | `Vec<u8>`, `[u8; N]` | its bytes | also `&[u8]` or `b"text"`, for a `Vec` |
//! | a tuple of two to four of these | its parts in order | a tuple of those forms |
//! | `Json<T>`, for values, with the feature `serde` | JSON | also `&T` |
//!
//! Keys sort as their values do. For that, a part of a tuple that has no fixed width and is not the last has a byte
//! 0xff after each of its zero bytes, and ends in two zero bytes. These forms never change.
//!
//! For a type of your own, implement [`Value`] and [`Encode`], and [`Key`] if it is to be one.

#[cfg(feature = "serde")]
mod json;
mod rows;
mod scalars;
mod table;
mod tuples;

#[cfg(feature = "serde")]
pub use self::json::Json;
pub use self::rows::{KeyRange, Rows};
pub use self::table::{Readable, TypedTable};

/// Why bytes are not of a type, or a value has no bytes.
pub type EncodingError = Box<dyn std::error::Error + Send + Sync>;

/// A type that a table can hold.
///
/// ```
/// use mendb::typed::{Encode, EncodingError, Value};
///
/// struct Celsius(f32);
///
/// impl Value for Celsius {
///     fn type_name() -> String {
///         "Celsius".into()
///     }
///
///     fn decode(bytes: &[u8]) -> Result<Celsius, EncodingError> {
///         Ok(Celsius(f32::from_le_bytes(bytes.try_into()?)))
///     }
/// }
///
/// impl Encode<Celsius> for Celsius {
///     fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
///         out.extend(self.0.to_le_bytes());
///         Ok(())
///     }
/// }
///
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
/// let readings = db.typed_table::<u64, Celsius>("readings")?;
/// db.write(|tx| readings.put(tx, 1, Celsius(21.5)))?;
/// assert_eq!(readings.get(&db.snapshot(), 1)?.map(|reading| reading.0), Some(21.5));
/// # Ok::<(), mendb::Error>(())
/// ```
pub trait Value: Sized {
    /// The name that a table remembers, and compares each time that it is opened. It must never change.
    fn type_name() -> String;

    /// The value that [`Encode`] turned into exactly these bytes.
    fn decode(bytes: &[u8]) -> Result<Self, EncodingError>;
}

/// A [`Value`] whose bytes sort as it does, so that it can be a key or a part of a tuple.
pub trait Key: Value {
    /// The number of its bytes, if that is the same for all values.
    const WIDTH: Option<usize> = None;
}

/// A form in which a `T` can be given to a table, as `&str` is one of `String`.
pub trait Encode<T> {
    /// Appends the bytes of that `T`.
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError>;
}

/// The start of a key of type `K`: the first parts of a tuple, such as `(7,)`, or the start of a string or of bytes.
pub trait Prefix<K> {
    /// Appends the bytes with which exactly those keys start.
    fn encode_prefix(&self, out: &mut Vec<u8>) -> Result<(), EncodingError>;
}
