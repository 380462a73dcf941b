package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
)

// The files that -write changes, from the root of the checkout, and the part of the page that it owns.
const (
	pagePath    = "docs/performance.md"
	chartPath   = "docs/performance.svg"
	beginMarker = "<!-- results: begin -->"
	endMarker   = "<!-- results: end -->"
)

// table is rows of cells, the heading first.
type table [][]string

// text is for a terminal. It leaves out the first column, the workload, which is printed above.
func (t table) text() string {
	if len(t) == 1 {
		return ""
	}
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range t {
		fmt.Fprintln(w, "  "+strings.Join(row[1:], "\t"))
	}
	_ = w.Flush() // a strings.Builder cannot fail
	return b.String()
}

// withoutTargets cuts a table of findings down to what a reader of the manual needs.
func (t table) withoutTargets() (cut table) {
	for _, row := range t {
		cut = append(cut, row[:len(row)-2])
	}
	return cut
}

// markdown names a workload only in its first row.
func (t table) markdown() string {
	var b strings.Builder
	for i, row := range t {
		first := row[0]
		if i > 0 && first == t[i-1][0] {
			first = ""
		}
		fmt.Fprintf(&b, "| %s | %s |\n", first, strings.Join(row[1:], " | "))
		if i == 0 {
			b.WriteString(strings.Repeat("| --- ", len(row)) + "|\n")
		}
	}
	return b.String()
}

func (f figure) text(m metric) string {
	if f.low == f.high || f.median == 0 {
		return round3(f.median) + m.unit
	}
	return fmt.Sprintf("%s%s ±%.0f%%", round3(f.median), m.unit, f.spread())
}

func (f finding) row() []string {
	measure, rival, ratio, verdict := f.metric.name, "", "", ""
	if f.of != ours {
		measure += " (" + f.of + ")"
	}
	if f.beside != "" {
		rival, ratio = f.beside+": "+f.rival.text(f.metric), round3(f.value())+"×"
	}
	if f.saving {
		ratio += fmt.Sprintf(" (%.0f%% saved)", 100*(1-f.value()))
	}
	if f.bound != noTarget {
		verdict = "NO"
		if f.met() {
			verdict = "yes"
		}
	}
	return []string{f.title, measure, f.own.text(f.metric), rival, ratio, f.target(), verdict}
}

func findingsTable(results ...result) table {
	t := table{{"Workload", "Measure", "Result", "Compared with", "Ratio", "Target", "Met"}}
	for _, r := range results {
		for _, f := range r.findings() {
			t = append(t, f.row())
		}
	}
	return t
}

// runsTable has a row for each contender of the timed workloads.
func runsTable(results ...result) table {
	t := table{{"Workload", "Server", "Requests/s", "p50", "p99", "Proxy's CPU", "Redis's CPU"}}
	for _, r := range results {
		for _, s := range r.series {
			if _, timed := s.figure(rate); !timed {
				continue
			}
			row := []string{r.title, s.name}
			for _, m := range []metric{rate, p50, p99, proxyCPU, redisCPU} {
				cell := "-"
				if f, ok := s.figure(m); ok {
					cell = f.text(m)
				}
				row = append(row, cell)
			}
			t = append(t, row)
		}
	}
	return t
}

func (r result) text() string {
	if text := runsTable(r).text() + findingsTable(r).text(); text != "" {
		return text
	}
	return "  not measured on this system\n"
}

// summary counts the targets, and lists those that were missed.
func summary(results []result) string {
	var targets, met int
	var missed strings.Builder
	for _, r := range results {
		for _, g := range r.goals {
			if g.bound != noTarget {
				targets++
			}
		}
		for _, f := range r.findings() {
			switch {
			case f.bound == noTarget:
			case f.met():
				met++
			default:
				fmt.Fprintf(&missed, "  missed: %s, %s: %s, wanted %s\n", r.name, f.subject(), round3(f.value()), f.target())
			}
		}
	}
	return fmt.Sprintf("%d of the %d targets of these workloads were met.\n%s", met, targets, &missed)
}

func (f finding) subject() string {
	if f.beside == "" {
		return f.metric.name
	}
	return f.metric.name + ", compared with " + f.beside
}

// writeDocs replaces the results in the page, and the chart, under the root of a checkout.
func writeDocs(root, setting string, results []result) error {
	path := filepath.Join(root, pagePath)
	page, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("-write must be run from the root of the checkout: %w", err)
	}
	before, rest, begins := strings.Cut(string(page), beginMarker)
	_, after, ends := strings.Cut(rest, endMarker)
	if !begins || !ends {
		return fmt.Errorf("%s has no place for the results; add the lines %s and %s", pagePath, beginMarker, endMarker)
	}
	section := strings.Join([]string{
		beginMarker + "\n",
		setting + "\n",
		"![How many times better nearcache does than each rival](" + filepath.Base(chartPath) + ")\n",
		findingsTable(results...).withoutTargets().markdown(),
		endMarker,
	}, "\n")
	if err := os.WriteFile(filepath.Join(root, chartPath), []byte(drawChart(results)), 0o644); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(before+section+after), 0o644)
}
