package main

import (
	"context"
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func seriesOf(name string, m metric, values ...float64) series {
	s := series{name: name}
	for _, v := range values {
		s.samples = append(s.samples, sample{m: v})
	}
	return s
}

func resultOf(g goal, all ...series) result {
	return result{workload{name: "some", title: "Some <work>", goals: []goal{g}}, all}
}

func TestAFigureIsTheMedianWithHalfTheDistanceOfTheQuartilesAsSpread(t *testing.T) {
	odd, _ := seriesOf(ours, rate, 130, 1, 90, 900, 100).figure(rate)
	assert.Equal(t, figure{median: 100, low: 90, high: 130}, odd)
	assert.Equal(t, "100 ±20%", odd.text(rate))

	even, _ := seriesOf(ours, rate, 4, 1, 100, 2).figure(rate)
	assert.InDelta(t, 3, even.median, 0)

	_, measured := seriesOf(ours, rate, 1).figure(p99)
	assert.False(t, measured)
}

func TestPercentilesAreByNearestRank(t *testing.T) {
	var values []int
	for v := 200; v > 0; v-- {
		values = append(values, v)
	}
	assert.Equal(t, 100, percentile(values, 50))
	assert.Equal(t, 198, percentile(values, 99))
	assert.Equal(t, 9, percentile([]int{9, 1, 5}, 99))
	assert.Zero(t, percentile([]int(nil), 50))
}

func TestNumbersHaveThreeDigits(t *testing.T) {
	for v, want := range map[float64]string{
		0: "0", 0.0123: "0.012", 0.7777: "0.778", 1: "1.00", 9.996: "10.0", 99.96: "100",
		1234: "1,230", 1_236_000: "1,240,000", -123_456: "-123,000",
	} {
		assert.Equal(t, want, round3(v), "%v", v)
	}
}

func TestARatioComparesRunsOfTheSameRound(t *testing.T) {
	// The machine is twice as slow from the middle of the second round on.
	found := resultOf(compare(p50, direct), seriesOf(ours, p50, 10, 10, 20), seriesOf(direct, p50, 10, 20, 20)).findings()
	require.Len(t, found, 1)
	assert.InDelta(t, 1, found[0].value(), 0)
}

func TestATargetIsJudgedOnTheMedianRatio(t *testing.T) {
	for _, c := range []struct {
		goal goal
		want []string
	}{
		{compare(p50, direct).want(atLeast, 0.5), []string{"0.500×", "at least 0.5×", "yes"}},
		{compare(p50, direct).want(atLeast, 0.51), []string{"0.500×", "at least 0.51×", "NO"}},
		{compare(p50, direct).want(atMost, 0.5), []string{"0.500×", "at most 0.5×", "yes"}},
		{compare(p50, direct).want(atMost, 0.2), []string{"0.500×", "at most 0.2×", "NO"}},
		{report(p50).want(atMost, 19), []string{"", "at most 19 µs", "NO"}},
		{compare(p50, ours).from(direct), []string{"2.00×", "", ""}},
	} {
		found := resultOf(c.goal, seriesOf(ours, p50, 10, 20, 900), seriesOf(direct, p50, 40, 40, 40)).findings()
		require.Len(t, found, 1)
		assert.Equal(t, c.want, found[0].row()[4:])
	}
}

func TestATargetWhoseRivalIsMissingIsNotCountedAsMet(t *testing.T) {
	r := resultOf(compare(rate, viaHAProxy).want(atLeast, 1), seriesOf(ours, rate, 5))
	assert.Empty(t, r.findings())
	assert.Contains(t, summary([]result{r}), "0 of the 1 targets")
}

func TestEachRoundBeginsWithTheNextContender(t *testing.T) {
	var order string
	var contenders []contender
	for _, name := range []string{"a", "b", "c"} {
		contenders = append(contenders, contender{name: name, run: func(context.Context) (sample, error) {
			order += name
			return sample{rate: float64(len(order))}, nil
		}})
	}
	all, err := interleave(t.Context(), contenders, 3)
	require.NoError(t, err)
	assert.Equal(t, "abcbcacab", order)
	assert.Equal(t, seriesOf("a", rate, 1, 6, 8), all[0])
}

func TestTheChartTurnsLowerLatencyIntoALongerBar(t *testing.T) {
	results := []result{resultOf(compare(p50, direct).want(atMost, 0.2), seriesOf(ours, p50, 10), seriesOf(direct, p50, 80))}
	var chart struct {
		Texts []string `xml:"text"`
	}
	require.NoError(t, xml.Unmarshal([]byte(drawChart(results)), &chart))
	assert.Subset(t, chart.Texts, []string{"Some <work>", "p50, compared with Redis direct", "8.00×"})
}

func TestWritingReplacesOnlyWhatIsBetweenTheMarkers(t *testing.T) {
	page, err := os.ReadFile(filepath.Join("..", pagePath))
	require.NoError(t, err)
	root := t.TempDir()
	path := filepath.Join(root, pagePath)
	require.NoError(t, os.Mkdir(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, page, 0o600))

	results := []result{resultOf(report(rate), seriesOf(ours, rate, 1234))}
	require.NoError(t, writeDocs(root, "The first machine.", results))
	require.NoError(t, writeDocs(root, "The second machine.", results))

	written, err := os.ReadFile(path)
	require.NoError(t, err)
	before, _, _ := strings.Cut(string(page), beginMarker)
	_, after, _ := strings.Cut(string(page), endMarker)
	assert.True(t, strings.HasPrefix(string(written), before+beginMarker+"\n\nThe second machine.\n"))
	assert.True(t, strings.HasSuffix(string(written), endMarker+after))
	assert.NotContains(t, string(written), "The first machine.")
	assert.Contains(t, string(written), "| Some <work> | requests per second | 1,230 |")
	assert.NotContains(t, string(written), "| Target |")
	assert.FileExists(t, filepath.Join(root, chartPath))

	require.NoError(t, os.WriteFile(path, []byte(beginMarker), 0o600))
	assert.ErrorContains(t, writeDocs(root, "", results), endMarker)
}

func TestBadOptionsSayWhatIsWrong(t *testing.T) {
	for args, want := range map[string]string{
		"-only get,gte":    `"gte": no such workload`,
		"-rounds 0":        "at least 1",
		"-scale NaN":       "from 0.01 to 10",
		"-write -only get": "leave out -only",
		"get":              "pick workloads with -only",
	} {
		_, err := parseOptions(strings.Fields(args), io.Discard)
		assert.ErrorContains(t, err, want, args)
	}
}

func TestTheMethodNamesEveryWorkload(t *testing.T) {
	page, err := os.ReadFile("README.md")
	require.NoError(t, err)
	for _, w := range allWorkloads() {
		assert.True(t, strings.Contains(string(page), "`"+strings.TrimSuffix(w.name, "-apart")+"`"), w.name)
	}
}
