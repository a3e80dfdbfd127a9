// Renders a ReportDocument (see document_model.py). It is passed as JSON, so it is never parsed as Typst markup.
#let doc = json(bytes(sys.inputs.outline))
#let (ink, grey, rule, wash) = (rgb("#22262a"), rgb("#59626b"), rgb("#d5d9dd"), rgb("#f5f4f1"))
#let (green, amber, red) = (rgb("#235c49"), rgb("#8a5200"), rgb("#a32c22"))
#let colours = (
  ok: green, ready: green, claimed: green, issued: green, resolved: green,
  review: amber, restated: amber, partly_issued: amber,
  block: red, blocked: red, rejected: red,
  note: grey, provisional: grey, calculated: grey,
)

#set document(title: doc.title + " · " + doc.kicker, date: none)
#set text(font: "Libertinus Serif", size: 10.5pt, fill: ink, lang: "en", ligatures: false, hyphenate: false)
#set par(leading: 0.6em, spacing: 0.95em)
#set page(
  paper: "a4",
  margin: (x: 2.2cm, top: 2.2cm, bottom: 2.4cm),
  footer: context text(8.5pt, grey, grid(
    columns: (1fr, auto),
    gutter: 1em,
    [#doc.title · #doc.kicker], counter(page).display("1 of 1", both: true),
  )),
)
#show heading.where(level: 1): it => block(
  width: 100%, above: 2em, below: 0.9em, stroke: (top: 1.2pt + ink), inset: (top: 0.7em), sticky: true, text(15pt, it.body),
)
#show heading.where(level: 2): set block(above: 1.6em, below: 0.8em)
#show heading.where(level: 2): set text(11.5pt)

#let quiet(body) = text(9.5pt, grey, body)
#let token(part) = if "sub" in part { emph(part.text) + if part.sub != "" { sub(typographic: false, size: 0.72em, part.sub) } } else if "tone" in part {
  text(colours.at(part.tone), weight: "bold", part.text)
} else { part.text }
// A long file name may break after a slash or an underscore, and anything longer still may break anywhere.
#let long-word = regex("\S{24,}")
#let breaks = regex("[/_#]|[^/_#]{18}")
#let breakable(cell) = if type(cell) != str { token(cell) } else if cell.len() < 24 { cell } else {
  cell.replace(long-word, word => word.text.replace(breaks, found => found.text + "\u{200b}"))
}

#let set-table(it) = {
  let has-wide-column = it.columns.any(column => column.wide)
  block(sticky: true, above: 1.3em, below: 0.4em, quiet(emph(it.caption)))
  set text(if it.columns.len() > 10 { 7.5pt } else { 9pt }, number-width: "tabular")
  table(
    // Columns of text share the width that the columns of short values leave.
    columns: it.columns.enumerate().map(((index, column)) => {
      let is-long = not column.right and it.rows.any(row => row.at(index).len() > 36)
      if column.wide or is-long or not has-wide-column { 1fr } else { auto }
    }),
    align: it.columns.map(column => if column.right { right } else { left }),
    inset: (x: 4pt, y: 3.5pt),
    stroke: (_, y) => (bottom: if y == 0 or (it.total and y == it.rows.len() - 1) { 0.6pt + ink } else { 0.4pt + rule }),
    table.header(..it.columns.map(column => table.cell(align: bottom, strong(column.text)))),
    ..it.rows.slice(0, -1).flatten().map(breakable),
    ..it.rows.last().map(cell => if it.total { strong(cell) } else { breakable(cell) }),
  )
}

#let set-equation(it) = block(width: 100%, fill: wash, inset: (x: 9pt, y: 7pt), spacing: 0.6em, breakable: it.lines.len() > 8, {
  block(sticky: true, below: 0.7em, text(9.5pt)[#strong(it.label) #h(1fr) #text(grey, it.reference)])
  grid(
    columns: (6em, auto, 1fr), column-gutter: 0.4em, row-gutter: 0.65em, align: (right, left, left),
    token(it.symbol), [=], it.symbols.map(token).join(),
    ..it.lines.map(line => (
      text(grey, line.parts), [=], if line.numbers != "" { line.numbers + " =\u{a0}" } + strong(line.result.replace(" ", "\u{a0}")),
    )).flatten(),
  )
})

#let set-finding(it) = block(width: 100%, stroke: (bottom: 0.4pt + rule), inset: (bottom: 6pt), spacing: 0.7em, {
  block(sticky: true, below: 0.6em, width: 100%, {
    text(8pt, colours.at(it.severity), weight: "bold", tracking: 0.04em, upper(it.severity))
    h(0.7em)
    text(9pt, grey, it.code)
    if it.impact != none { h(1fr) + text(9pt, grey, it.impact) }
  })
  text(10pt, breakable(it.message))
  if it.location != "" { block(above: 0.6em, quiet(breakable(it.location))) }
  if it.chart != none { block(above: 0.7em, image(bytes(it.chart), format: "svg", width: 85%, alt: "The series with its anomaly")) }
  if it.table != none {
    let columns = it.table.columns.map(name => (text: name, right: false, wide: false))
    set-table((caption: it.table.caption, columns: columns, rows: it.table.rows, total: false))
  }
  if it.accepted != none { block(above: 0.7em, text(10pt)[*Accepted:* #breakable(it.accepted)]) }
  if it.resolution != none { block(above: 0.7em, text(10pt, green, breakable(it.resolution))) }
  for command in it.commands { block(width: 100%, fill: wash, inset: 4pt, spacing: 0.4em, text(8.5pt, raw(command))) }
})

#let set-facts(rows) = table(
  columns: (4cm, 1fr), inset: (x: 0pt, y: 4pt), stroke: (_, _) => (bottom: 0.4pt + rule),
  ..rows.map(((label, value)) => (text(grey, label), breakable(value))).flatten(),
)

#v(0.5fr)
#text(11pt, grey, doc.kicker)
#block(above: 1.7em, below: 1.4em, text(if doc.title.clusters().len() > 60 { 14pt } else { 26pt }, weight: "bold", doc.title))
#text(14pt, doc.subtitle)
#if doc.banner != none { block(fill: rgb("#fdf3e1"), inset: 9pt, width: 100%, doc.banner.text) }
#v(0.4cm)
#block(width: 100%, stroke: (y: 0.6pt + ink), inset: (y: 14pt), grid(
  columns: doc.headline.map(_ => 1fr), row-gutter: 0.8em, column-gutter: 1em,
  ..doc.headline.map(figure => quiet(figure.label)),
  ..doc.headline.map(figure => text(20pt, if figure == doc.headline.last() { colours.at(doc.status) } else { ink }, weight: "bold", figure.value)),
  ..doc.headline.map(figure => quiet(figure.unit)),
))
#if doc.summary != () { set-facts(doc.summary) }
#v(0.3cm)
#text(9.5pt, outline(title: none, depth: 1))
#v(1fr)
#v(0.9cm)
#if doc.signatories != () {
  grid(
    columns: doc.signatories.map(_ => 1fr), gutter: 1.2cm, stroke: (top: 0.6pt + ink), inset: (top: 5pt, bottom: 0.2cm),
    ..doc.signatories.map(role => quiet[#role \ Name, signature and date]),
  )
}
#quiet(doc.cover_note)
#pagebreak()
#if sys.inputs.note != "" { block(fill: rgb("#fdf3e1"), inset: 9pt, width: 100%, sys.inputs.note) }

#for it in doc.blocks {
  if it.kind == "heading" {
    heading(level: it.level, if it.number == "" { it.text } else { text(grey, it.number) + h(0.6em) + it.text })
  } else if it.kind == "text" {
    par(if it.quiet { quiet(breakable(it.text)) } else { breakable(it.text) })
  } else if it.kind == "link" {
    par[#it.text: #quiet(it.href), beside this report.]
  } else if it.kind == "items" {
    list(spacing: 0.8em, ..it.entries.map(breakable))
  } else if it.kind == "facts" {
    set-facts(it.rows)
  } else if it.kind == "pointer" {
    par(quiet[#it.text: see annex #it.number.])
  } else if it.kind == "table" {
    set-table(it)
  } else if it.kind == "findings" {
    for finding in it.entries { set-finding(finding) }
  } else if it.kind == "equation" {
    set-equation(it)
  } else if it.kind == "chart" {
    block(breakable: false, spacing: 1.3em, image(bytes(it.svg), format: "svg", width: 100%, alt: it.caption) + quiet(it.caption))
  }
}
