//! The figures that come from virtual time, and so are the same on every machine.
//!
//! Names of experiments as arguments run just those, and print all that they find.

use experiments::{EXPERIMENTS, Page};

const WITH_GOALS: [&str; 4] = ["table-6.6", "figure-6.8", "table-6.9", "figure-6.15"];

fn main() {
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|name| name != "--bench")
        .collect();
    let is_wanted = |name: &&str| match named.is_empty() {
        true => WITH_GOALS.contains(name),
        false => named.iter().any(|named| named == name),
    };
    let wanted = EXPERIMENTS
        .iter()
        .filter(|it| it.names.iter().any(is_wanted));
    let page = Page(wanted.map(|it| (it.title, (it.run)())).collect());
    match named.is_empty() {
        true => print!("{}", page.goals_table()),
        false => print!("{}", page.markdown(None)),
    }
}
