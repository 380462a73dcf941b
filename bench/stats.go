package main

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"
)

// metric is something that is measured.
type metric struct{ name, unit string }

// The metrics of a timed run.
var (
	rate          = metric{"requests per second", ""}
	p50           = metric{"p50", " µs"}
	p99           = metric{"p99", " µs"}
	proxyCPU      = metric{"proxy's CPU per request", " µs"}
	redisCPU      = metric{"Redis's CPU per request", " µs"}
	allCPU        = metric{"CPU per request", " µs"} // the proxy's and Redis's
	perCPUSecond  = metric{"requests per CPU second", ""}
	redisCommands = metric{"Redis's commands per request", ""}
	hitRatio      = metric{"hit ratio", "%"}
)

// sample is one run of one contender. What could not be measured is left out.
type sample map[metric]float64

// series is all the runs of one contender.
type series struct {
	name    string
	samples []sample
}

// figure is a metric over the rounds: its median and quartiles.
type figure struct{ median, low, high float64 }

func (s series) figure(m metric) (figure, bool) {
	var values []float64
	for _, run := range s.samples {
		if v, ok := run[m]; ok {
			values = append(values, v)
		}
	}
	return figureOf(values)
}

// ratioTo compares each run with the rival's of the same round, which the machine has slowed about as much.
func (s series) ratioTo(rival series, m metric) (figure, bool) {
	var ratios []float64
	for round := range min(len(s.samples), len(rival.samples)) {
		own, measured := s.samples[round][m]
		other, compared := rival.samples[round][m]
		if measured && compared {
			ratios = append(ratios, own/other)
		}
	}
	return figureOf(ratios)
}

func figureOf(values []float64) (figure, bool) {
	n := len(values)
	if n == 0 {
		return figure{}, false
	}
	slices.Sort(values)
	return figure{(values[(n-1)/2] + values[n/2]) / 2, values[n/4], values[n-1-n/4]}, true
}

// spread is half the distance between the quartiles, in percent of the median.
func (f figure) spread() float64 { return 50 * (f.high - f.low) / math.Abs(f.median) }

// percentile sorts values and returns the least that is no less than p percent of them.
func percentile[T cmp.Ordered](values []T, p int) T {
	if len(values) == 0 {
		var zero T
		return zero
	}
	slices.Sort(values)
	return values[(len(values)*p+99)/100-1]
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// round3 writes a number to three significant digits, with commas between its thousands.
func round3(v float64) string {
	switch {
	case v < 0:
		return "-" + round3(-v)
	case v == 0 || math.IsInf(v, 0) || math.IsNaN(v):
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	if v < 100 {
		return strconv.FormatFloat(v, 'f', min(3, 2-int(math.Floor(math.Log10(v)))), 64)
	}
	text := strconv.FormatFloat(v, 'f', 0, 64)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
