//! Integers, strings and bytes as keys and values.

use super::{Encode, EncodingError, Key, Prefix, Value};

/// Lets each of `$given` stand for a `$stored`, with the bytes that `$bytes` makes of `$value`.
macro_rules! encode {
    ($stored:ty: $($given:ty),+ => |$value:ident| $bytes:expr) => {$(
        impl Encode<$stored> for $given {
            fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
                let $value = self;
                out.extend_from_slice($bytes);
                Ok(())
            }
        }
    )+};
}

fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N], EncodingError> {
    bytes.try_into().map_err(|_| format!("expected {N} bytes, and found {}", bytes.len()).into())
}

// The XOR with the lowest value flips the sign bit, which sorts negative numbers first. It leaves an unsigned one alone.
macro_rules! integers {
    ($($integer:ident)+) => {$(
        impl Value for $integer {
            fn type_name() -> String {
                stringify!($integer).into()
            }

            fn decode(bytes: &[u8]) -> Result<$integer, EncodingError> {
                Ok($integer::from_be_bytes(exactly(bytes)?) ^ $integer::MIN)
            }
        }

        impl Key for $integer {
            const WIDTH: Option<usize> = Some(size_of::<$integer>());
        }

        encode!($integer: $integer => |number| &(number ^ $integer::MIN).to_be_bytes());
        encode!($integer: &$integer => |number| &(*number ^ $integer::MIN).to_be_bytes());
    )+};
}
integers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

impl Value for bool {
    fn type_name() -> String {
        "bool".into()
    }

    fn decode(bytes: &[u8]) -> Result<bool, EncodingError> {
        match bytes {
            [0] => Ok(false),
            [1] => Ok(true),
            _ => Err("expected one byte, 0 or 1".into()),
        }
    }
}

impl Key for bool {
    const WIDTH: Option<usize> = Some(1);
}

encode!(bool: bool => |flag| &[u8::from(*flag)]);
encode!(bool: &bool => |flag| &[u8::from(**flag)]);

impl Value for () {
    fn type_name() -> String {
        "()".into()
    }

    fn decode(bytes: &[u8]) -> Result<(), EncodingError> {
        exactly::<0>(bytes).map(drop)
    }
}

impl Key for () {
    const WIDTH: Option<usize> = Some(0);
}

encode!((): (), &() => |_nothing| &[]);

impl Value for String {
    fn type_name() -> String {
        "String".into()
    }

    fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
        Ok(str::from_utf8(bytes)?.into())
    }
}

impl Key for String {}

encode!(String: String, &String, &str, &&str => |text| text.as_bytes());

impl<P: Encode<String>> Prefix<String> for P {
    fn encode_prefix(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        self.encode(out)
    }
}

impl Value for Vec<u8> {
    fn type_name() -> String {
        "Vec<u8>".into()
    }

    fn decode(bytes: &[u8]) -> Result<Vec<u8>, EncodingError> {
        Ok(bytes.into())
    }
}

impl Key for Vec<u8> {}

encode!(Vec<u8>: Vec<u8>, &Vec<u8>, &[u8] => |bytes| bytes);

impl<const N: usize> Encode<Vec<u8>> for &[u8; N] {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        self.as_slice().encode(out)
    }
}

impl<P: Encode<Vec<u8>>> Prefix<Vec<u8>> for P {
    fn encode_prefix(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        self.encode(out)
    }
}

impl<const N: usize> Value for [u8; N] {
    fn type_name() -> String {
        format!("[u8; {N}]")
    }

    fn decode(bytes: &[u8]) -> Result<[u8; N], EncodingError> {
        exactly(bytes)
    }
}

impl<const N: usize> Key for [u8; N] {
    const WIDTH: Option<usize> = Some(N);
}

impl<const N: usize> Encode<[u8; N]> for [u8; N] {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        self.as_slice().encode(out)
    }
}

impl<const N: usize> Encode<[u8; N]> for &[u8; N] {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
        self.as_slice().encode(out)
    }
}
