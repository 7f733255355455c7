//! Finding the table that a stray key belongs in.

use serde::de::DeserializeOwned;

/// The name of the key that one of serde's messages calls unknown, then those that it offers.
fn named_keys(message: &str) -> impl Iterator<Item = &str> {
    let list = message.strip_prefix("unknown field").unwrap_or_default();
    list.split('`').skip(1).step_by(2)
}

/// The keys that `T` takes below `header`. Serde lists them only when it refuses another.
fn keys_below<T: DeserializeOwned>(header: &str) -> Vec<String> {
    let refusal = toml::from_str::<T>(&format!("{header}\n'?' = 0")).err();
    let message = refusal.as_ref().map_or("", toml::de::Error::message);
    named_keys(message).skip(1).map(Into::into).collect()
}

/// If `message` refuses a key that `T` takes elsewhere: the key, and the headers below which it
/// does. The header of the top level is empty.
pub fn homes<T: DeserializeOwned>(message: &str) -> Option<(&str, Vec<String>)> {
    let key = named_keys(message).next()?;
    let tables = keys_below::<T>("").into_iter();
    let tables = tables.flat_map(|name| [format!("[{name}]"), format!("[[{name}]]")]);
    let mut headers = Vec::from_iter([String::new()].into_iter().chain(tables));
    headers.retain(|header| keys_below::<T>(header).iter().any(|known| known == key));
    (!headers.is_empty()).then_some((key, headers))
}
