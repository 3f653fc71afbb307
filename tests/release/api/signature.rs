//! Prints the types and bounds in rustdoc's JSON, much as Rust writes them. What a caller can't
//! observe is left out: arguments' names, private modules, and the order and place of bounds.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

/// Holds the whole document, in which it looks up names.
#[derive(Clone, Copy)]
pub(crate) struct Printer<'a>(pub(crate) &'a Value);

/// The members of an array. Anything else has none.
pub(crate) fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("expected a string, and found {value}"))
}

/// The name and the content of an enum's variant, as serde writes one.
pub(crate) fn variant(value: &Value) -> (&str, &Value) {
    match value.as_object().and_then(|fields| fields.iter().next()) {
        Some((name, content)) => (name, content),
        None => (text(value), &Value::Null),
    }
}

fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(parts).join(separator)
}

impl Printer<'_> {
    pub(crate) fn function(self, function: &Value) -> String {
        let (signature, header) = (&function["sig"], &function["header"]);
        let inputs = list(&signature["inputs"]).map(|input| {
            let receiver = if input[0] == "self" { "self: " } else { "" };
            format!("{receiver}{}", self.any(&input[1]))
        });
        let [is_unsafe, is_async] = ["unsafe", "async"].map(|word| {
            if header[format!("is_{word}")] == true { format!("{word} ") } else { String::new() }
        });
        format!(
            "({}) -> {is_unsafe}{is_async}{}",
            join(inputs, ", "),
            self.any(&signature["output"])
        )
    }

    pub(crate) fn generics(self, generics: &Value) -> String {
        let (mut parts, mut bounds) = (Vec::new(), BTreeMap::<String, Vec<Value>>::new());
        let mut bind = |name, of: &Value| bounds.entry(name).or_default().extend(list(of).cloned());
        for parameter in list(&generics["params"]) {
            let name = text(&parameter["name"]);
            match variant(&parameter["kind"]) {
                // It stands for an `impl Trait` argument, which is printed in its place.
                ("type", kind) if kind["is_synthetic"] == true => {}
                ("type", kind) => {
                    bind(name.to_owned(), &kind["bounds"]);
                    parts.push(match &kind["default"] {
                        Value::Null => name.to_owned(),
                        default => format!("{name} = {}", self.any(default)),
                    });
                }
                (_, kind) => parts.push(format!("{name} {}", self.any(kind))),
            }
        }
        for predicate in list(&generics["where_predicates"]) {
            match variant(predicate) {
                ("bound_predicate", bound) => bind(self.any(&bound["type"]), &bound["bounds"]),
                _ => parts.push(self.any(predicate)),
            }
        }
        for (name, bounds) in bounds.into_iter().filter(|(_, bounds)| !bounds.is_empty()) {
            parts.push(format!("{name}: {}", self.bounds(&bounds.into())));
        }
        if parts.is_empty() { String::new() } else { format!("<{}>", join(parts, ", ")) }
    }

    pub(crate) fn bounds(self, bounds: &Value) -> String {
        join(list(bounds).map(|bound| self.any(bound)).collect::<BTreeSet<_>>(), " + ")
    }

    /// A type, a bound or a part of one. A form that it doesn't know is printed field by field, so
    /// no difference is lost.
    pub(crate) fn any(self, value: &Value) -> String {
        let fields = match value {
            Value::Null => return "()".to_owned(),
            Value::String(text) => return text.clone(),
            Value::Array(members) => return join(members.iter().map(|one| self.any(one)), ", "),
            Value::Object(fields) => fields,
            Value::Bool(_) | Value::Number(_) => return value.to_string(),
        };
        if fields.contains_key("id") {
            return self.path(value);
        }
        match fields
            .iter()
            .next()
            .filter(|_| fields.len() == 1)
            .map(|(name, inner)| (&**name, inner))
        {
            Some((
                "generic" | "lifetime" | "outlives" | "primitive" | "resolved_path" | "type",
                inner,
            )) => self.any(inner),
            Some(("trait_bound", bound)) if bound["modifier"] == "none" => {
                self.any(&bound["trait"])
            }
            Some(("impl_trait", bounds)) => format!("impl {}", self.bounds(bounds)),
            Some(("tuple", members)) => format!("({})", self.any(members)),
            Some(("angle_bracketed", arguments)) => {
                let all = list(&arguments["args"]).chain(list(&arguments["constraints"]));
                format!("<{}>", join(all.map(|argument| self.any(argument)), ", "))
            }
            _ => {
                let is_set = |value: &Value| {
                    !value.is_null()
                        && value != false
                        && !value.as_array().is_some_and(Vec::is_empty)
                };
                let fields = fields.iter().filter(|(_, value)| is_set(value));
                let fields = fields.map(|(name, value)| format!("{name}: {}", self.any(value)));
                format!("{{{}}}", join(fields, ", "))
            }
        }
    }

    /// An item of this crate goes by its name alone, so that it may move between private modules.
    fn path(self, path: &Value) -> String {
        let summary = &self.0["paths"][path["id"].to_string()];
        let name = match summary["path"].as_array().map(Vec::as_slice) {
            Some(whole) if summary["crate_id"] != 0 => {
                join(whole.iter().map(|segment| text(segment).to_owned()), "::")
            }
            Some([.., name]) => text(name).to_owned(),
            _ => text(&path["path"]).rsplit("::").next().unwrap().to_owned(),
        };
        if path["args"].is_null() { name } else { name + &self.any(&path["args"]) }
    }
}
