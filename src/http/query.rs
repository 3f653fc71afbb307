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
    /// their order, however the name is spelt, since a handler can see it.
    pub(crate) fn apply<'a>(&self, query: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
        let named = query.split('&').map(|parameter| (name(parameter), parameter));
        let mut parameters: Vec<(Cow<'a, [u8]>, &'a str)> =
            named.filter(|(name, _)| self.counts(name)).collect();
        parameters.sort_by(|a, b| a.0.cmp(&b.0));
        parameters.into_iter().map(|(_, parameter)| parameter)
    }

    fn counts(&self, name: &[u8]) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start.as_bytes()),
            None => name == pattern.as_bytes(),
        };
        self.kept.as_ref().is_none_or(|kept| kept.iter().any(matches))
            && !self.ignored.iter().any(matches)
    }
}

fn name(parameter: &str) -> Cow<'_, [u8]> {
    let name = parameter.split_once('=').map_or(parameter, |(name, _)| name);
    if name.contains('+') {
        Cow::Owned(percent_decode_str(&name.replace('+', " ")).collect())
    } else {
        percent_decode_str(name).into()
    }
}
