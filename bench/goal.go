package main

import (
	"slices"
	"strconv"
)

// bound says on which side of its limit a figure meets its target.
type bound string

const (
	noTarget bound = ""
	atLeast  bound = "at least"
	atMost   bound = "at most"
)

// goal is one line of the results: a figure, or its ratio to another contender's, and perhaps a target.
type goal struct {
	metric metric
	of     string // a contender
	beside string // another; empty means that the limit applies to the figure itself
	bound  bound
	limit  float64
	saving bool // show the ratio as the share that is saved
}

func report(m metric) goal { return goal{metric: m, of: ours} }

func compare(m metric, beside string) goal { return goal{metric: m, of: ours, beside: beside} }

func (g goal) from(contender string) goal {
	g.of = contender
	return g
}

func (g goal) want(b bound, limit float64) goal {
	g.bound, g.limit = b, limit
	return g
}

func (g goal) target() string {
	if g.bound == noTarget {
		return ""
	}
	unit := "×"
	if g.beside == "" {
		unit = g.metric.unit
	}
	return string(g.bound) + " " + strconv.FormatFloat(g.limit, 'f', -1, 64) + unit
}

// result is a workload with its samples.
type result struct {
	workload
	series []series
}

// finding is a goal with its figures.
type finding struct {
	goal
	title             string // of the workload
	own, rival, ratio figure
}

// findings leaves out the goals whose contender or metric could not be measured.
func (r result) findings() []finding {
	var all []finding
	for _, g := range r.goals {
		own, measured := r.of(g.of).figure(g.metric)
		rival, _ := r.of(g.beside).figure(g.metric)
		ratio, compared := r.of(g.of).ratioTo(r.of(g.beside), g.metric)
		if measured && (compared || g.beside == "") {
			all = append(all, finding{g, r.title, own, rival, ratio})
		}
	}
	return all
}

// of returns a contender's runs, which are none if it did not take part.
func (r result) of(contender string) series {
	i := slices.IndexFunc(r.series, func(s series) bool { return s.name == contender })
	if i < 0 {
		return series{}
	}
	return r.series[i]
}

// value is what the limit applies to.
func (f finding) value() float64 {
	if f.beside == "" {
		return f.own.median
	}
	return f.ratio.median
}

func (f finding) met() bool {
	if f.bound == atMost {
		return f.value() <= f.limit
	}
	return f.value() >= f.limit
}
