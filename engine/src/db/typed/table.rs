//! The handle of a typed table.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Bound;

use self::sealed::Source;
use super::{Encode, EncodingError, Key, KeyRange, Prefix, Rows, Value};
use crate::db::Table;
use crate::{Db, Error, Range, Result, Snapshot, Transaction};

/// The names of a table's types share a row of the catalog with its name.
const MAX_TYPES_LEN: usize = 512;

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// A table with keys of type `K` and values of type `V`, from [`Db::typed_table`]. Cheap to clone.
///
/// Its methods are those of [`Snapshot`] and [`Transaction`], and take one of these first.
/// [The module](crate::typed) lists the types.
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
/// let scores = db.typed_table::<(String, i32), u64>("scores")?;
/// db.write(|tx| {
///     scores.put(tx, ("ada", 10), 7)?;
///     scores.put(tx, ("ada", -3), 5)?;
///     scores.put(tx, ("adam", 0), 9)
/// })?;
///
/// let snapshot = db.snapshot();
/// assert_eq!(scores.get(&snapshot, ("ada", 10))?, Some(7));
/// let of_ada = scores.prefix(&snapshot, ("ada",)).collect::<mendb::Result<Vec<_>>>()?;
/// assert_eq!(of_ada, [(("ada".into(), -3), 5), (("ada".into(), 10), 7)]);
/// # Ok::<(), mendb::Error>(())
/// ```
pub struct TypedTable<K, V> {
    table: Table,
    types: PhantomData<fn() -> (K, V)>,
}

/// What a typed table can be read through: a [`Snapshot`] or a [`Transaction`].
pub trait Readable: Source {}

impl Readable for Snapshot {}
impl Readable for Transaction {}

mod sealed {
    use super::{Bounds, Range, Result, Snapshot, Table, Transaction};

    pub trait Source {
        fn get(&self, table: &Table, key: &[u8]) -> Result<Option<Vec<u8>>>;
        fn contains_key(&self, table: &Table, key: &[u8]) -> Result<bool>;
        fn range(&self, table: &Table, bounds: Bounds) -> Range<'_>;
        fn prefix(&self, table: &Table, prefix: &[u8]) -> Range<'_>;
    }

    macro_rules! sources {
        ($($source:ident)+) => {$(
            impl Source for $source {
                fn get(&self, table: &Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
                    $source::get(self, table, key)
                }

                fn contains_key(&self, table: &Table, key: &[u8]) -> Result<bool> {
                    $source::contains_key(self, table, key)
                }

                fn range(&self, table: &Table, bounds: Bounds) -> Range<'_> {
                    $source::range(self, table, bounds)
                }

                fn prefix(&self, table: &Table, prefix: &[u8]) -> Range<'_> {
                    $source::prefix(self, table, prefix)
                }
            }
        )+};
    }
    sources!(Snapshot Transaction);
}

impl Db {
    /// The table of that name, with keys of type `K` and values of type `V`. It is made, durably, if there is none.
    /// One that was made with other types, or by [`table`](Self::table), gives [`Error::WrongTypes`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let born = db.typed_table::<String, u16>("born")?;
    /// db.write(|tx| born.put(tx, "ada", 1815))?;
    /// assert_eq!(born.get(&db.snapshot(), "ada")?, Some(1815));
    /// assert!(db.typed_table::<String, u32>("born").is_err());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn typed_table<K: Key, V: Value>(&self, name: &str) -> Result<TypedTable<K, V>> {
        let types = format!("{} -> {}", K::type_name(), V::type_name());
        Ok(TypedTable { table: self.table_with_types(name, Some(&types))?, types: PhantomData })
    }

    /// For copying tables, with what [`Table::types`] gave. `None` opens a table of any types.
    #[doc(hidden)]
    pub fn table_with_types(&self, name: &str, types: Option<&str>) -> Result<Table> {
        self.check_process()?;
        if let Some(types) = types
            && !(1..=MAX_TYPES_LEN).contains(&types.len())
        {
            let reason = "the names of a table's types must have 1 to 512 bytes";
            return Err(Error::InvalidOption { name: "length", value: types.len() as u64, reason });
        }
        let table = self.store().txns.open_table(name, types, &*self.store().admission)?;
        match types {
            Some(wanted) if table.types.as_deref() != types => Err(Error::WrongTypes {
                table: name.into(),
                found: table.types.clone(),
                wanted: wanted.into(),
            }),
            _ => Ok(Table(table)),
        }
    }
}

impl<K: Key, V: Value> TypedTable<K, V> {
    /// The same table, with its keys and values as bytes.
    pub fn untyped(&self) -> &Table {
        &self.table
    }

    /// The value of `key`.
    pub fn get(&self, from: &impl Readable, key: impl Encode<K>) -> Result<Option<V>> {
        let key = self.key(&key)?;
        from.get(&self.table, &key)?.map(|value| self.decode(&key, &value)).transpose()
    }

    /// Whether `key` is there. Its value is not read.
    pub fn contains_key(&self, from: &impl Readable, key: impl Encode<K>) -> Result<bool> {
        from.contains_key(&self.table, &self.key(&key)?)
    }

    /// All rows, in key order.
    pub fn iter<'a>(&self, from: &'a impl Readable) -> Rows<'a, K, V> {
        Rows::new(self, Ok(from.prefix(&self.table, &[])))
    }

    /// The rows whose keys lie in `range`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let squares = db.typed_table::<i64, i64>("squares")?;
    /// db.write(|tx| squares.put_many(tx, (-5..5).map(|n| (n, n * n))))?;
    /// let rows = squares.range(&db.snapshot(), -2..=0).collect::<mendb::Result<Vec<_>>>()?;
    /// assert_eq!(rows, [(-2, 4), (-1, 1), (0, 0)]);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn range<'a>(&self, from: &'a impl Readable, range: impl KeyRange<K>) -> Rows<'a, K, V> {
        Rows::new(self, self.bounds(&range).map(|bounds| from.range(&self.table, bounds)))
    }

    /// Like [`range`](Self::range), and the rows keep the snapshot. So they can be returned, or moved to a thread.
    pub fn owned_range(&self, from: Snapshot, range: impl KeyRange<K>) -> Rows<'static, K, V> {
        Rows::new(self, self.bounds(&range).map(|bounds| from.into_range(&self.table, bounds)))
    }

    /// The rows whose keys start with `prefix`. For tuples that is their first parts, whole: `("ada",)` does not
    /// give `("adam", 0)`.
    pub fn prefix<'a>(&self, from: &'a impl Readable, prefix: impl Prefix<K>) -> Rows<'a, K, V> {
        Rows::new(self, self.prefix_bytes(&prefix).map(|prefix| from.prefix(&self.table, &prefix)))
    }

    /// The row with the lowest key.
    pub fn first(&self, from: &impl Readable) -> Result<Option<(K, V)>> {
        self.iter(from).next().transpose()
    }

    /// The row with the highest key.
    pub fn last(&self, from: &impl Readable) -> Result<Option<(K, V)>> {
        self.iter(from).next_back().transpose()
    }

    /// How many keys lie in `range`. No value is decoded.
    pub fn count(&self, from: &impl Readable, range: impl KeyRange<K>) -> Result<u64> {
        from.range(&self.table, self.bounds(&range)?).count_keys()
    }

    /// Sets the value of `key`.
    pub fn put(&self, tx: &Transaction, key: impl Encode<K>, value: impl Encode<V>) -> Result<()> {
        let (key, value) = self.row(&key, &value)?;
        tx.put(&self.table, key, value)
    }

    /// Puts all the rows, or none, like [`Transaction::put_many`].
    pub fn put_many(
        &self,
        tx: &Transaction,
        rows: impl IntoIterator<Item = (impl Encode<K>, impl Encode<V>)>,
    ) -> Result<()> {
        let rows: Result<Vec<_>> = rows.into_iter().map(|(key, value)| self.row(&key, &value)).collect();
        tx.put_many(&self.table, rows?)
    }

    /// Deletes `key`. False if it was not there.
    pub fn delete(&self, tx: &Transaction, key: impl Encode<K>) -> Result<bool> {
        tx.delete(&self.table, self.key(&key)?)
    }

    /// Deletes every key in `range`, and gives their number.
    pub fn delete_range(&self, tx: &Transaction, range: impl KeyRange<K>) -> Result<u64> {
        tx.delete_range(&self.table, self.bounds(&range)?)
    }

    /// Deletes the rows that [`prefix`](Self::prefix) would give, and gives their number.
    pub fn delete_prefix(&self, tx: &Transaction, prefix: impl Prefix<K>) -> Result<u64> {
        tx.delete_prefix(&self.table, self.prefix_bytes(&prefix)?)
    }

    fn key(&self, key: &impl Encode<K>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        key.encode(&mut bytes).map_err(|error| self.misfit(&bytes, error))?;
        Ok(bytes)
    }

    fn prefix_bytes(&self, prefix: &impl Prefix<K>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        prefix.encode_prefix(&mut bytes).map_err(|error| self.misfit(&bytes, error))?;
        Ok(bytes)
    }

    fn row(&self, key: &impl Encode<K>, value: &impl Encode<V>) -> Result<(Vec<u8>, Vec<u8>)> {
        let key = self.key(key)?;
        let mut bytes = Vec::new();
        value.encode(&mut bytes).map_err(|error| self.misfit(&key, error))?;
        Ok((key, bytes))
    }

    fn bounds(&self, range: &impl KeyRange<K>) -> Result<Bounds> {
        let encode = |bound| match bound {
            Bound::Included(key) => self.key(key).map(Bound::Included),
            Bound::Excluded(key) => self.key(key).map(Bound::Excluded),
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        let (start, end) = range.key_bounds();
        Ok((encode(start)?, encode(end)?))
    }

    /// `bytes` is the key or the value of the row with `key`.
    pub(super) fn decode<T: Value>(&self, key: &[u8], bytes: &[u8]) -> Result<T> {
        T::decode(bytes).map_err(|error| self.misfit(key, error))
    }

    fn misfit(&self, key: &[u8], error: EncodingError) -> Error {
        Error::Encoding { table: self.table.name().into(), key: key.into(), source: error.into() }
    }
}

impl<K, V> Clone for TypedTable<K, V> {
    fn clone(&self) -> Self {
        TypedTable { table: self.table.clone(), types: PhantomData }
    }
}

impl<K, V> fmt::Debug for TypedTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedTable").field(&self.table.name()).field(&self.table.types()).finish()
    }
}
