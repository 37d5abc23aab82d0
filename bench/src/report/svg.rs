//! A report as a chart: a panel of bars for each case and measure, two panels abreast, with whiskers for the spread.

use super::{Better, Report, Series, figure};

const PANEL_WIDTH: f64 = 520.0;
const LABEL_WIDTH: f64 = 125.0;
const BAR_WIDTH: f64 = 205.0;
const ROW: f64 = 22.0;
const MARGIN: f64 = 16.0;

/// The names of the contenders that are Peregrine, which are drawn in the strong colour.
const OURS: [&str; 3] = ["peregrine", "af-xdp", "xdp"];

pub(super) fn render(report: &Report) -> String {
    let mut panels: Vec<Vec<&Series>> = Vec::new();
    let (headlines, others): (Vec<_>, Vec<_>) =
        report.cases().into_iter().partition(|case| report.headlines.iter().any(|headline| headline == case));
    for case in if headlines.is_empty() { others } else { headlines } {
        for measure in report.measures(case).into_iter().filter(|measure| measure.better != Better::Neither) {
            panels.push(report.in_case(case).filter(|series| series.measure == measure).collect());
        }
    }

    let mut body = text(MARGIN, 28.0, r#"font-size="16" font-weight="bold""#, &report.title);
    body += &text(MARGIN, 47.0, r##"fill="#57606a""##, &format!("{}. Median and range.", report.machine));
    let mut top = 80.0;
    for pair in panels.chunks(2) {
        for (column, bars) in pair.iter().enumerate() {
            body += &panel(report, bars, MARGIN + column as f64 * PANEL_WIDTH, top);
        }
        top += (pair.iter().map(Vec::len).max().unwrap_or_default() + 2) as f64 * ROW;
    }
    let (width, height) = (2.0 * (PANEL_WIDTH + MARGIN), top - ROW);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#ffffff\"/>\n{body}</svg>\n"
    )
}

fn panel(report: &Report, bars: &[&Series], left: f64, top: f64) -> String {
    let Series { case, measure, .. } = bars[0];
    let way = if measure.better == Better::Higher { "more" } else { "less" };
    let heading = format!("{case}: {} in {}, {way} is better", measure.name, measure.unit);
    let mut shapes = text(left, top, r#"font-weight="bold""#, &heading);

    let scale = BAR_WIDTH / bars.iter().map(|series| series.max).fold(f64::MIN_POSITIVE * BAR_WIDTH, f64::max);
    let zero = left + LABEL_WIDTH;
    for (row, series) in bars.iter().enumerate() {
        let middle = top + (row + 1) as f64 * ROW - 4.0;
        let ours = OURS.iter().any(|name| series.contender.to_lowercase().split(' ').next() == Some(name));
        let colour = if ours { "#0969da" } else { "#afb8c1" };
        let (length, least, most) = (series.median * scale, zero + series.min * scale, zero + series.max * scale);
        let ratio = report.ratio_to_baseline(series).filter(|_| Some(&series.contender) != report.baseline.as_ref());
        let share = report.share_of_ceiling(series).filter(|_| Some(&series.contender) != report.ceiling.as_ref());
        let remarks = [ratio.map(|it| format!("{}×", figure(it))), share.map(|it| format!("{it:.2} of the ceiling"))];
        let remarks = remarks.into_iter().flatten().collect::<Vec<_>>().join(", ");
        let label =
            if remarks.is_empty() { figure(series.median) } else { format!("{} ({remarks})", figure(series.median)) };

        shapes += &text(zero - 8.0, middle + 4.0, r#"text-anchor="end""#, &series.contender);
        shapes += &format!(
            "<rect x=\"{zero}\" y=\"{}\" width=\"{length:.1}\" height=\"16\" fill=\"{colour}\"/>\
             <path d=\"M{least:.1} {middle}H{most:.1}\" stroke=\"#1f2328\"/>\n",
            middle - 8.0
        );
        shapes += &text(most + 6.0, middle + 4.0, "", &label);
    }
    shapes
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x=\"{x:.1}\" y=\"{y}\" {style}>{words}</text>\n")
}
