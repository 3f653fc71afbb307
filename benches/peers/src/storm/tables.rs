//! The results as Markdown. A run that wasn't made is a dash.

use super::outcome::{Outcome, Results};
use super::plan::{CONTENDERS_IN_VARIANTS, Choice, Contender, FURTHER_VARIANTS, Mishap, Run, Work};
use crate::table::heading;

/// `source` names the trace.
pub fn print(results: &Results, source: &str) {
    let cell =
        |run: Run, figure: fn(&Outcome) -> String| results.get(run).map_or("–".to_owned(), figure);
    let mishap_row = |mishap: Mishap, figure: fn(&Outcome) -> String| {
        let both_handlers = |contender: Contender| {
            let cells = Work::all().map(|work| cell(Run::basic(mishap, work, contender), figure));
            cells.collect::<Vec<String>>().join(" / ")
        };
        row(mishap.title(), Contender::all().map(both_handlers));
    };

    let seconds = results.seconds();
    let title = format!("Percent answered in the {seconds} s after a mishap, pool / CPU");
    contenders_heading(&title, Contender::all());
    Mishap::all().for_each(|mishap| mishap_row(mishap, percent));

    contenders_heading("From Redis's return until all are answered, pool / CPU", Contender::all());
    mishap_row(Mishap::LongFreeze, Outcome::recovery_in_words);

    contenders_heading("Percent answered after a flush, with the pool", CONTENDERS_IN_VARIANTS);
    for variant in FURTHER_VARIANTS {
        let runs = CONTENDERS_IN_VARIANTS.map(|contender| Run::of_variant(variant, contender));
        row(variant.title(), runs.map(|run| cell(run, percent)));
    }

    println!("\nTrace: {source}");
    print_warnings(results);
}

fn percent(outcome: &Outcome) -> String {
    format!("{:.0}", outcome.percent_answered())
}

fn contenders_heading(title: &str, contenders: impl IntoIterator<Item = Contender>) {
    let columns = std::iter::once("").chain(contenders.into_iter().map(Contender::title));
    heading(title, &columns.collect::<Vec<&str>>());
}

fn row(title: &str, cells: impl IntoIterator<Item = String>) {
    println!("| {title} | {} |", Vec::from_iter(cells).join(" | "));
}

fn print_warnings(results: &Results) {
    for outcome in results.all() {
        let run = outcome.run.words().join(" ");
        if !outcome.warnings.is_empty() {
            println!("WARNING, {run}: {}", outcome.warnings);
        }
        if outcome.each_second.len() < results.seconds() {
            println!("WARNING, {run}: measured for only {} s", outcome.each_second.len());
        }
        if outcome.trace != results.all()[0].trace {
            println!("WARNING, {run}: measured on another trace, {}", outcome.trace);
        }
    }
}
