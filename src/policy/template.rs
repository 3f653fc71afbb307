//! Tags, namespaces and paths with `{parameter}`s in them.

use std::borrow::Cow;

#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub(crate) source: String,
    pieces: Vec<Piece>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Parameter(String),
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
    /// `{name}` and `{*name}` are parameters; `{{` and `}}` are braces.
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
            let (name, after) = from_brace
                .strip_prefix('{')
                .and_then(|open| open.split_once('}'))
                .ok_or_else(malformed)?;
            let name = name.strip_prefix('*').unwrap_or(name);
            if name.is_empty() || name.contains('{') {
                return Err(malformed());
            }
            pieces.push(Piece::Parameter(name.to_owned()));
            rest = after;
        }
        pieces.push(Piece::Text(rest.to_owned()));
        Ok(Self { source: source.to_owned(), pieces })
    }

    pub(crate) fn expand(&self, parameters: &impl Parameters) -> Result<String, String> {
        self.expand_with(parameters, Cow::Borrowed)
    }

    /// Passes each value through `escape`. Of nested routers' parameters with one name, the
    /// innermost counts.
    pub(crate) fn expand_with<'a>(
        &self,
        parameters: &'a impl Parameters,
        escape: impl Fn(&'a str) -> Cow<'a, str>,
    ) -> Result<String, String> {
        let mut text = String::with_capacity(self.source.len() + 16);
        for piece in &self.pieces {
            match piece {
                Piece::Text(piece) => text.push_str(piece),
                Piece::Parameter(name) => {
                    let (_, value) = parameters.each().filter(|(known, _)| known == name).last().ok_or_else(|| {
                        let known: Vec<&str> = parameters.each().map(|(name, _)| name).collect();
                        format!(
                            "the template {:?} needs the path parameter {name:?}, but this route has {known:?}; \
                             correct the name, or put the layer on the route itself; other values go in `CacheTags`",
                            self.source
                        )
                    })?;
                    text.push_str(&escape(value));
                }
            }
        }
        Ok(text)
    }
}
