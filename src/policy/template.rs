//! Tags, namespaces and paths with `{parameter}`s and `{?query}` parameters in them.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::HashSet;

use crate::http::query;
use crate::http::spelling::plain_id;

/// The most text that one template is expanded to. A client chooses how often a query parameter
/// is repeated, and several multiply.
const MAX_EXPANDED_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Template {
    pub(crate) source: String,
    pieces: Vec<Piece>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Parameter(String),
    Query(String),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unexpanded {
    /// The template doesn't fit the route. The text says how to mend it.
    Mistake(String),
    TooLarge,
}

/// A request's path parameters, decoded.
pub(crate) trait Parameters {
    /// Each name with its value.
    fn each(&self) -> impl Iterator<Item = (&str, &str)>;
}

impl<const N: usize> Parameters for [(&str, &str); N] {
    fn each(&self) -> impl Iterator<Item = (&str, &str)> {
        self.iter().copied()
    }
}

impl Template {
    /// `{name}` and `{*name}` are path parameters, and `{?name}` is one of the query. `{{` and `}}`
    /// are braces.
    pub(crate) fn parse(source: &str) -> Result<Self, String> {
        let malformed = || {
            format!(
                "the template {source:?} has a stray brace; write `{{name}}` for a path parameter, or double it"
            )
        };
        let mut pieces = Vec::new();
        let mut rest = source;
        while let Some(at) = rest.find(['{', '}']) {
            let (text, from_brace) = rest.split_at(at);
            pieces.push(Piece::Text(text.to_owned()));
            if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
                pieces.push(Piece::Text(from_brace[..1].to_owned()));
                rest = &from_brace[2..];
                continue;
            }
            let (marked, after) = from_brace
                .strip_prefix('{')
                .and_then(|open| open.split_once('}'))
                .ok_or_else(malformed)?;
            let name = marked.strip_prefix(['*', '?']).unwrap_or(marked);
            if name.is_empty() || name.contains('{') {
                return Err(malformed());
            }
            let piece = if marked.starts_with('?') { Piece::Query } else { Piece::Parameter };
            pieces.push(piece(name.to_owned()));
            rest = after;
        }
        pieces.push(Piece::Text(rest.to_owned()));
        Ok(Self { source: source.to_owned(), pieces })
    }

    pub(super) fn query_names(&self) -> impl Iterator<Item = &str> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Query(name) => Some(name.as_str()),
            _ => None,
        })
    }

    /// One text, or one for each value of a query parameter that is repeated. A query parameter
    /// that is missing stands for empty text. If an id is not in its plain spelling, the texts with that
    /// follow, so that `/products/007` is also `product:7`.
    pub(crate) fn expand(
        &self,
        parameters: &impl Parameters,
        query: &str,
    ) -> Result<Vec<String>, Unexpanded> {
        let has_other_spelling = Cell::new(false);
        let mut texts = self.expand_with(parameters, query, |value| {
            has_other_spelling.set(has_other_spelling.get() || plain_id(value) != value);
            Cow::Borrowed(value)
        })?;
        if has_other_spelling.get() {
            let as_sent: HashSet<String> = texts.iter().cloned().collect();
            let plain = self.expand_with(parameters, query, plain_id)?;
            texts.extend(plain.into_iter().filter(|text| !as_sent.contains(text)));
        }
        Ok(texts)
    }

    /// Passes each value through `escape`.
    pub(crate) fn expand_with(
        &self,
        parameters: &impl Parameters,
        query: &str,
        escape: impl Fn(&str) -> Cow<'_, str>,
    ) -> Result<Vec<String>, Unexpanded> {
        let mut texts = vec![String::with_capacity(self.source.len() + 16)];
        for piece in &self.pieces {
            match piece {
                Piece::Text(piece) => append(&mut texts, piece)?,
                Piece::Parameter(name) => {
                    append(&mut texts, &escape(self.find(parameters, name)?))?
                }
                Piece::Query(name) => {
                    let values = query::values(query, name);
                    let values: Vec<Cow<'_, str>> =
                        values.iter().map(|value| escape(value)).collect();
                    texts = with_each(texts, &values)?;
                }
            }
        }
        Ok(texts)
    }

    /// Of nested routers' parameters with one name, the innermost counts.
    fn find<'a>(&self, parameters: &'a impl Parameters, name: &str) -> Result<&'a str, Unexpanded> {
        let found = parameters.each().filter(|(known, _)| *known == name).last();
        found.map(|(_, value)| value).ok_or_else(|| {
            let known: Vec<&str> = parameters.each().map(|(name, _)| name).collect();
            Unexpanded::Mistake(format!(
                "the template {:?} needs the path parameter {name:?}, but this route has {known:?}; \
                 correct the name, or put the layer on the route itself; a query parameter is \
                 `{{?{name}}}`, and other values go in `CacheTags`",
                self.source
            ))
        })
    }
}

fn append(texts: &mut [String], more: &str) -> Result<(), Unexpanded> {
    if texts.len() > 1 && size(texts) + texts.len() * more.len() > MAX_EXPANDED_BYTES {
        return Err(Unexpanded::TooLarge);
    }
    texts.iter_mut().for_each(|text| text.push_str(more));
    Ok(())
}

/// Each text followed by each value, if there is any.
fn with_each(texts: Vec<String>, values: &[Cow<'_, str>]) -> Result<Vec<String>, Unexpanded> {
    if values.is_empty() {
        return Ok(texts);
    }
    let bytes = size(&texts).saturating_mul(values.len());
    if bytes.saturating_add(size(values).saturating_mul(texts.len())) > MAX_EXPANDED_BYTES {
        return Err(Unexpanded::TooLarge);
    }
    Ok(texts
        .iter()
        .flat_map(|text| values.iter().map(move |value| format!("{text}{value}")))
        .collect())
}

/// Each text counts for more than its length, so that empty ones are bounded too.
fn size(texts: &[impl AsRef<str>]) -> usize {
    texts.iter().map(|text| text.as_ref().len() + size_of::<String>()).sum()
}
