//! The part of a query that goes into a key.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Which parameters count. A pattern is a name, or the start of one followed by `*`.
#[derive(Clone, Debug, Default)]
pub(crate) struct QueryFilter {
    /// `None` keeps all.
    pub(crate) kept: Option<Vec<String>>,
    pub(crate) ignored: Vec<String>,
}

impl QueryFilter {
    /// The parameters that count, as they were sent, sorted by name. Those with one name keep
    /// their order, however the name is spelt, since a handler can see it. So do those of one [`group`].
    pub(crate) fn apply<'a>(&self, query: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
        let named = query.split('&').map(|parameter| (name(parameter), parameter));
        let mut parameters: Vec<(Cow<'a, [u8]>, &'a str)> =
            named.filter(|(name, _)| self.counts(name)).collect();
        parameters.sort_by(|a, b| group(&a.0).cmp(group(&b.0)));
        parameters.into_iter().map(|(_, parameter)| parameter)
    }

    /// The parameters that don't count, as they were sent.
    pub(crate) fn left_out<'a>(&self, query: &'a str) -> impl Iterator<Item = &'a str> {
        query.split('&').filter(|parameter| !parameter.is_empty() && !self.counts(&name(parameter)))
    }

    pub(crate) fn counts(&self, name: &[u8]) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start.as_bytes()),
            None => name == pattern.as_bytes(),
        };
        self.kept.as_ref().is_none_or(|kept| kept.iter().any(matches))
            && !self.ignored.iter().any(matches)
    }
}

/// Each value of one parameter, decoded as a form's is.
pub(crate) fn values(query: &str, wanted: &str) -> Vec<String> {
    let parameters = query.split('&').filter(|parameter| name(parameter) == wanted.as_bytes());
    let values = parameters.map(|parameter| parameter.split_once('=').unwrap_or_default().1);
    values.map(|value| String::from_utf8_lossy(&decode(value)).into_owned()).collect()
}

/// What `sort[price]` has in common with `sort[year]`, or `sort.price` with `sort.year`. Such parameters
/// make one map, whose order may be its meaning.
fn group(name: &[u8]) -> &[u8] {
    name.iter().position(|byte| matches!(byte, b'[' | b'.')).map_or(name, |end| &name[..=end])
}

fn name(parameter: &str) -> Cow<'_, [u8]> {
    decode(parameter.split_once('=').map_or(parameter, |(name, _)| name))
}

fn decode(text: &str) -> Cow<'_, [u8]> {
    if text.contains('+') {
        Cow::Owned(percent_decode_str(&text.replace('+', " ")).collect())
    } else {
        percent_decode_str(text).into()
    }
}
