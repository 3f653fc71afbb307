//! Routes' patterns, such as `/products/{id}`.

/// What requests without a pattern count under, and what values do.
pub(crate) const OTHER: &str = "(other)";
pub(crate) const VALUES: &str = "(values)";

/// A request's pattern, in the form that its router shares without a copy.
#[derive(Clone)]
pub(crate) struct Route(#[cfg(feature = "axum")] axum::extract::MatchedPath);

#[cfg(feature = "axum")]
impl Route {
    #[inline]
    pub(crate) fn of(request: &http::Extensions) -> Option<Self> {
        request.get().cloned().map(Self)
    }

    pub(crate) fn pattern(&self) -> &str {
        self.0.as_str()
    }
}

#[cfg(not(feature = "axum"))]
impl Route {
    pub(crate) fn of(_: &http::Extensions) -> Option<Self> {
        None
    }

    pub(crate) fn pattern(&self) -> &str {
        OTHER
    }
}

/// Whether two patterns are the same, as people write them: in any case, with any slashes, and with a
/// parameter as `{id}`, `{name}` or `:id`.
pub(crate) fn are_same(one: &str, other: &str) -> bool {
    let is_same = |(one, other): (&str, &str)| match (parameter(one), parameter(other)) {
        (Some(one), Some(other)) => one.starts_with('*') == other.starts_with('*'),
        _ => one.eq_ignore_ascii_case(other),
    };
    segments(one).zip(segments(other)).all(is_same)
        && segments(one).count() == segments(other).count()
}

/// The names and values of the parameters, if `path` is one of the pattern's.
pub(crate) fn parameters<'a>(pattern: &'a str, path: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
    let (mut found, mut rest) = (Vec::new(), Some(path));
    for wanted in pattern.split('/') {
        if let Some(name) = wanted.strip_prefix("{*").and_then(|name| name.strip_suffix('}')) {
            found.push((name, rest?));
            return Some(found);
        }
        let segment;
        (segment, rest) =
            rest?.split_once('/').map_or((rest?, None), |(first, rest)| (first, Some(rest)));
        match wanted.split_once('{').and_then(|(start, open)| Some((start, open.split_once('}')?)))
        {
            Some((start, (name, end))) => {
                let value = segment.strip_prefix(start)?.strip_suffix(end)?;
                found.push((name, Some(value).filter(|value| !value.is_empty())?));
            }
            None if wanted == segment => {}
            None => return None,
        }
    }
    rest.is_none().then_some(found)
}

fn segments(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split('/').filter(|segment| !segment.is_empty())
}

fn parameter(segment: &str) -> Option<&str> {
    let in_braces = segment.strip_prefix('{').and_then(|name| name.strip_suffix('}'));
    in_braces.or(segment.strip_prefix(':')).or(segment.starts_with('*').then_some(segment))
}
