//! Measures semantic hits through the middleware itself, for the tables of `src/manual/items/semantic.md`.
//!
//! ```text
//! measure curve PAIRS [tuning]       the share of true and of false pairs that hit, by threshold
//! measure index PAIRS URL PROMPTS    the recall and the time of an index that holds so many prompts
//! ```

mod app;
mod curve;
mod index;
mod pairs;

use minilm::Error;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        ["curve", path] => curve::print(path, curve::Half::Reported).await,
        ["curve", path, "tuning"] => curve::print(path, curve::Half::Tuning).await,
        ["index", path, url, prompts] => index::print(path, url, prompts.parse()?).await,
        _ => Err("use `measure curve PAIRS [tuning]` or `measure index PAIRS URL PROMPTS`".into()),
    }
}
