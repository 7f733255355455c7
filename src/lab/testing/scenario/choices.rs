//! Reads the keys of scenario.toml that take either one name or a list of names, which are `guest`,
//! `attach` and `view`.

use std::fmt::{self, Display};
use std::marker::PhantomData;

use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// The values that one key lists. There is at least one, and none is repeated.
pub struct Choices<T>(pub Vec<T>);

impl<T: Default> Default for Choices<T> {
    fn default() -> Self {
        Self(vec![T::default()])
    }
}

// An untagged enum would do, but its errors name neither the mistake nor the valid values.
impl<'de, T: Deserialize<'de> + PartialEq + Display> Deserialize<'de> for Choices<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneOrList(PhantomData))
    }
}

/// The serde visitor that reads a [`Choices`] from a string or from a list of strings.
struct OneOrList<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + PartialEq + Display> Visitor<'de> for OneOrList<T> {
    type Value = Choices<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name or a list of names")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Self::Value, E> {
        T::deserialize(StrDeserializer::new(name)).map(|value| Choices(vec![value]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        let values = Vec::<T>::deserialize(SeqAccessDeserializer::new(list))?;
        if values.is_empty() {
            return Err(Error::custom("the list is empty: name at least one"));
        }
        for (index, value) in values.iter().enumerate() {
            if values[..index].contains(value) {
                return Err(Error::custom(format!("`{value}` is listed twice")));
            }
        }
        Ok(Choices(values))
    }
}
