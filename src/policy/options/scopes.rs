use crate::CachePolicy;
use crate::policy::template::Template;

/// # Invalidation
impl CachePolicy {
    /// Tags each entry, for [`Cache::invalidate_tag`](crate::Cache::invalidate_tag). Call it again
    /// for more tags.
    ///
    /// `{name}` stands for a path parameter, percent-decoded, and `{?name}` for a query parameter.
    /// One that is repeated gives a tag for each value, and one that is missing stands for empty
    /// text. `{{` and `}}` are braces.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).tag("product:{id}").tag("topic:{?topic}");
    /// ```
    ///
    /// The guide [compares the ways to tag and to invalidate](crate::manual::guide#which-to-pick).
    #[doc(alias("surrogate_key", "label"))]
    pub fn tag(self, template: impl AsRef<str>) -> Self {
        let template = template.as_ref();
        self.parsed("tag", template, Template::parse(template), |rules, tag| rules.tags.push(tag))
    }

    /// Puts each entry in a namespace, whose levels are separated by `:`. Invalidating `shop`
    /// covers `shop:catalog`. It is a template, as in [`tag`](Self::tag), of up to 16 levels.
    /// Call it again for more namespaces.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).namespace("tenant:{tenant}:pages");
    /// ```
    #[doc(alias("wildcard", "tenant"))]
    pub fn namespace(self, template: impl AsRef<str>) -> Self {
        let template = template.as_ref();
        self.parsed("namespace", template, Template::parse(template), |rules, namespace| {
            rules.namespaces.push(namespace)
        })
    }
}
