//! Tuples as keys and values.
//!
//! A part that is followed by another must show where it ends, and still sort before every longer part that starts
//! with it. Its end is therefore the lowest pair of bytes, which escaping keeps out of the part itself.

use super::{Encode, EncodingError, Key, Prefix, Value};

const END: [u8; 2] = [0, 0];
const ESCAPED_ZERO: [u8; 2] = [0, 0xff];

/// Appends a part that is not the last.
fn put_part<T: Key>(part: &impl Encode<T>, out: &mut Vec<u8>) -> Result<(), EncodingError> {
    let start = out.len();
    part.encode(out)?;
    match T::WIDTH {
        Some(width) if out.len() - start == width => {}
        Some(width) => return Err(format!("{} did not give its {width} bytes", T::type_name()).into()),
        None => {
            for byte in out.split_off(start) {
                if byte == 0 { out.extend(ESCAPED_ZERO) } else { out.push(byte) }
            }
            out.extend(END);
        }
    }
    Ok(())
}

/// Takes such a part off the front of `bytes`.
fn take_part<T: Key>(bytes: &mut &[u8]) -> Result<T, EncodingError> {
    const CUT_SHORT: &str = "a part of the tuple is cut short";
    if let Some(width) = T::WIDTH {
        return T::decode(bytes.split_off(..width).ok_or(CUT_SHORT)?);
    }
    let mut part = Vec::new();
    loop {
        let zero = bytes.iter().position(|byte| *byte == 0).ok_or(CUT_SHORT)?;
        let (text, rest) = bytes.split_at(zero);
        let (mark, rest) = rest.split_first_chunk().ok_or(CUT_SHORT)?;
        part.extend_from_slice(text);
        *bytes = rest;
        match *mark {
            END => return T::decode(&part),
            ESCAPED_ZERO => part.push(0),
            _ => return Err("a zero byte in a part of the tuple is not escaped".into()),
        }
    }
}

/// Each part is named by its stored type, the type that it is given as, and its place.
macro_rules! tuple {
    ($($stored:ident $given:ident $at:tt),+; $last:ident $last_given:ident $last_at:tt) => {
        impl<$($stored: Key,)+ $last: Key> Value for ($($stored,)+ $last) {
            fn type_name() -> String {
                format!("({})", [$($stored::type_name(),)+ $last::type_name()].join(", "))
            }

            fn decode(mut bytes: &[u8]) -> Result<Self, EncodingError> {
                Ok(($(take_part::<$stored>(&mut bytes)?,)+ $last::decode(bytes)?))
            }
        }

        impl<$($stored: Key,)+ $last: Key> Key for ($($stored,)+ $last) {}

        impl<$($stored: Key, $given: Encode<$stored>,)+ $last: Key, $last_given: Encode<$last>>
            Encode<($($stored,)+ $last)> for ($($given,)+ $last_given)
        {
            fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
                $(put_part::<$stored>(&self.$at, out)?;)+
                self.$last_at.encode(out)
            }
        }

        impl<$($stored: Key, $given: Encode<$stored>,)+ $last: Key, $last_given: Encode<$last>>
            Encode<($($stored,)+ $last)> for &($($given,)+ $last_given)
        {
            fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
                Encode::<($($stored,)+ $last)>::encode(*self, out)
            }
        }
    };
}
tuple!(A P 0; B Q 1);
tuple!(A P 0, B Q 1; C R 2);
tuple!(A P 0, B Q 1, C R 2; D S 3);

/// The parts that are given, and then the types of the rest.
macro_rules! prefix {
    ($($stored:ident $given:ident $at:tt),+; $($rest:ident)+) => {
        impl<$($stored: Key, $given: Encode<$stored>,)+ $($rest: Key),+>
            Prefix<($($stored,)+ $($rest),+)> for ($($given,)+)
        {
            fn encode_prefix(&self, out: &mut Vec<u8>) -> Result<(), EncodingError> {
                $(put_part::<$stored>(&self.$at, out)?;)+
                Ok(())
            }
        }
    };
}
prefix!(A P 0; B);
prefix!(A P 0; B C);
prefix!(A P 0; B C D);
prefix!(A P 0, B Q 1; C);
prefix!(A P 0, B Q 1; C D);
prefix!(A P 0, B Q 1, C R 2; D);
