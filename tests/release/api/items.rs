//! What a user may rely on of the public items, as one line for each fact, from rustdoc's JSON.
//! Adding to the API adds lines, and breaking it takes some away.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::signature::{Printer, list, text, variant};

/// Traits that rustdoc lists and stable Rust can't name.
const UNSTABLE_TRAITS: [&str; 4] = ["Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone"];

struct Listing<'a> {
    printer: Printer<'a>,
    facts: BTreeSet<String>,
}

pub(crate) fn facts(json: &Value) -> BTreeSet<String> {
    let mut listing = Listing { printer: Printer(json), facts: BTreeSet::new() };
    listing.item("crate", listing.find(&json["root"]));
    listing.facts
}

impl<'a> Listing<'a> {
    fn find(&self, id: &Value) -> &'a Value {
        self.printer.0["index"].get(id.to_string()).expect("an item of this crate")
    }

    /// Hidden fields have no id.
    fn find_all(&self, ids: &Value) -> Vec<&'a Value> {
        list(ids).filter(|id| !id.is_null()).map(|id| self.find(id)).collect()
    }

    fn members(&mut self, parent: &str, ids: &Value) {
        for member in self.find_all(ids) {
            match variant(&member["inner"]) {
                ("use", import) => {
                    let name = text(&import["name"]);
                    self.item(&format!("{parent}::{name}"), self.find(&import["id"]));
                }
                _ => self.item(&format!("{parent}::{}", text(&member["name"])), member),
            }
        }
    }

    fn item(&mut self, path: &str, item: &Value) {
        let (kind, inner) = variant(&item["inner"]);
        let printer = self.printer;
        let mut detail = inner.get("generics").map_or(String::new(), |all| printer.generics(all));
        match kind {
            "module" => self.members(path, &inner["items"]),
            "struct" | "variant" => self.fields(path, item, &inner["kind"]),
            "enum" => {
                self.members(path, &inner["variants"]);
                if inner["has_stripped_variants"] == false {
                    self.exhaustive(path, item, "variants", &inner["variants"]);
                }
            }
            "trait" => {
                detail += &format!(": {}", printer.bounds(&inner["bounds"]));
                self.trait_members(path, inner);
            }
            "function" => {
                detail += &printer.function(inner);
                if inner["header"]["is_const"] == true {
                    self.facts.insert(format!("{path} is const"));
                }
            }
            "struct_field" => detail += &format!(": {}", printer.any(inner)),
            "assoc_const" | "assoc_type" | "constant" | "static" | "type_alias" => {
                detail += &format!(": {}", printer.any(&inner["type"]));
                detail += &printer.bounds(&inner["bounds"]);
            }
            _ => panic!("can't compare {path}, which is a {kind}"),
        }
        self.facts.insert(format!("{kind} {path}{detail}"));
        for block in
            [&inner["impls"], &inner["implementations"]].map(|ids| self.find_all(ids)).concat()
        {
            self.implementation(&block["inner"]["impl"]);
        }
    }

    fn fields(&mut self, path: &str, item: &Value, shape: &Value) {
        let (kind, inner) = variant(shape);
        let ids = inner.get("fields").unwrap_or(inner);
        self.members(path, ids);
        if inner["has_stripped_fields"] != true && !list(ids).any(Value::is_null) {
            self.exhaustive(path, item, &format!("{kind} fields"), ids);
        }
    }

    /// A user may build or match such an item in full, so nothing can be added to it.
    fn exhaustive(&mut self, path: &str, item: &Value, what: &str, ids: &Value) {
        if !item["attrs"].to_string().contains("non_exhaustive") {
            let names: BTreeSet<_> =
                self.find_all(ids).into_iter().map(|member| text(&member["name"])).collect();
            self.facts.insert(format!("{path} has only the {what} {names:?}"));
        }
    }

    fn trait_members(&mut self, path: &str, inner: &Value) {
        self.members(path, &inner["items"]);
        let is_required = |member: &&Value| match variant(&member["inner"]) {
            ("function", function) => function["has_body"] == false,
            ("assoc_const", constant) => constant["value"].is_null(),
            (_, associated_type) => associated_type["type"].is_null(),
        };
        let required = self.find_all(&inner["items"]).into_iter().filter(is_required);
        let required: BTreeSet<_> = required.map(|member| text(&member["name"])).collect();
        let safety = if inner["is_unsafe"] == true { "an unsafe" } else { "a safe" };
        self.facts.insert(format!("{path} needs {safety} impl with only {required:?}"));
        if inner["is_dyn_compatible"] == true {
            self.facts.insert(format!("{path} is dyn compatible"));
        }
    }

    fn implementation(&mut self, block: &Value) {
        // A blanket impl follows from the others, and nobody relies on a negative one.
        if !block["blanket_impl"].is_null() || block["is_negative"] == true {
            return;
        }
        let printer = self.printer;
        let (generics, target) = (printer.generics(&block["generics"]), printer.any(&block["for"]));
        if block["trait"].is_null() {
            return self.members(&format!("(impl{generics} {target})"), &block["items"]);
        }
        let name = printer.any(&block["trait"]);
        if UNSTABLE_TRAITS.iter().any(|unstable| name.ends_with(unstable)) {
            return;
        }
        let header = format!("impl{generics} {name} for {target}");
        // The trait fixes the methods' signatures.
        for member in self.find_all(&block["items"]) {
            if member["inner"].get("assoc_type").is_some() {
                self.item(&format!("({header})::{}", text(&member["name"])), member);
            }
        }
        self.facts.insert(header);
    }
}
