//! A report as text: a block for each case, a row for each contender.

use super::{Better, Measure, Report, Series, distinct, figure};

pub(super) fn render(report: &Report) -> String {
    let mut lines = vec![report.title.clone(), format!("{}; median (least-most)", report.machine)];
    for case in report.cases() {
        lines.extend([String::new(), case.into()]);
        lines.extend(align(&columns(report, case)));
    }
    if !report.targets.is_empty() {
        lines.extend([String::new(), "Targets".into()]);
    }
    lines.extend(report.targets.iter().map(|target| {
        let verdict = if target.met { "met" } else { "MISSED" };
        let side = if target.better == Better::Higher { "least" } else { "most" };
        format!("  {verdict:6} {}: {} (at {side} {})", target.target, figure(target.value), target.bound)
    }));
    if !report.notes.is_empty() {
        lines.push(String::new());
    }
    lines.extend(report.notes.iter().cloned());
    lines.join("\n") + "\n"
}

/// Each column is two lines of heading, then a cell for each contender.
fn columns(report: &Report, case: &str) -> Vec<Vec<String>> {
    let contenders = distinct(report.in_case(case).map(|series| series.contender.as_str()));
    let column = |heading: [&str; 2], measure: &Measure, cell: &dyn Fn(&Series) -> Option<String>| {
        let cells = contenders.iter().map(|contender| report.series(case, contender, measure).and_then(cell));
        heading.map(String::from).into_iter().chain(cells.map(|cell| cell.unwrap_or("-".into()))).collect()
    };

    let mut columns = vec![["", ""].iter().chain(&contenders).map(|&name| name.into()).collect()];
    for (index, measure) in report.measures(case).iter().enumerate() {
        columns.push(column([measure.name, measure.unit], measure, &|series| Some(value(series))));
        if let Some(baseline) = report.baseline.as_deref().filter(|name| index == 0 && contenders.contains(name)) {
            let ratio = |series: &Series| Some(figure(report.ratio_to_baseline(series)?) + "x");
            columns.push(column(["against", baseline], measure, &ratio));
        }
        if index == 0 && report.in_case(case).any(|it| it.measure == *measure && report.share_of_ceiling(it).is_some())
        {
            let share = |series: &Series| Some(format!("{:.2}", report.share_of_ceiling(series)?));
            columns.push(column(["share of", "ceiling"], measure, &share));
        }
    }
    columns
}

fn value(series: &Series) -> String {
    if series.measure.better == Better::Neither && series.median.fract() == 0.0 {
        return series.median.to_string();
    }
    if series.samples.len() == 1 || series.measure.better == Better::Neither {
        return figure(series.median);
    }
    format!("{} ({}-{})", figure(series.median), figure(series.min), figure(series.max))
}

fn align(columns: &[Vec<String>]) -> Vec<String> {
    let mut rows = vec![String::new(); columns[0].len()];
    for (index, column) in columns.iter().enumerate() {
        let width = column.iter().map(|cell| cell.chars().count()).max().unwrap_or_default();
        for (row, cell) in rows.iter_mut().zip(column) {
            row.push_str(&if index == 0 { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") });
        }
    }
    rows
}
