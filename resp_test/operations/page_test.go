//go:build alltools

package operations_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestTheStatusPageInChromium(t *testing.T) {
	t.Parallel()
	redis, proxy := startLockedWithHTTP(t)
	const markup = `<img src=x onerror=document.title=1><b>bold</b>`
	c := proxy.Dial()
	c.OK("AUTH", "sesame")
	heatKey(c, markup, 4)
	heatKey(c, "binary\xff", 2)

	// The page is to show what happened before it was opened.
	web := proxy.HTTP()
	testkit.Eventually(t, "the history has a few seconds", func() bool {
		c.Pipeline("GET k", "GET k", "GET k", "GET k", "GET k")
		return strings.Count(web.Get("/status/history").Body, "uptimeSeconds") >= 7
	})

	origin := "http://" + proxy.HTTPAddr + "/"
	page := testkit.OpenBrowser(t, origin)
	shows := func(selector, text string) {
		t.Helper()
		testkit.Eventually(t, selector+" shows "+text, func() bool { return strings.Contains(page.Text(selector), text) })
	}
	logIn := func(password string) {
		page.Eval(fmt.Sprintf(`document.querySelector("#password").value = %q, document.querySelector("#login button").click()`, password))
	}

	shows("#healthy strong", "Yes")
	assert.Equal(t, "true", page.Eval(`[...document.querySelector("polyline.here").points].some((p) => p.y < 100)`), "the burst is plotted")
	assert.Equal(t, "6", page.Eval(`document.querySelectorAll("#plot-sizes circle").length`))
	assert.Contains(t, page.Text("#plot-sizes"), "100K (now)")
	assert.Regexp(t, `^\d+$`, page.Text("#verified"))
	for _, width := range []int{900, 1200} {
		page.Screenshot(width, 800)
		assert.Equal(t, "true", page.Eval(`((box) => box.scrollWidth <= box.clientWidth)(document.querySelector("#nodes").closest(".scroll"))`), width)
	}
	testkit.Eventually(t, "hits are plotted", func() bool {
		c.Pipeline("GET k", "GET k", "GET k", "GET k", "GET k")
		return strings.HasPrefix(page.Text("#helping strong"), "Yes") &&
			page.Eval(`document.querySelectorAll("polyline.here, polyline.forwarded, polyline.ratio").length >= 3`) == "true"
	})
	assert.NotRegexp(t, `NaN|undefined|Infinity`, page.Eval(`document.body.innerHTML`))
	assert.Contains(t, page.Text("#nodes"), redis.Addr)
	assert.Regexp(t, `B of 32 MiB$`, page.Text("#tracking b"))
	assert.Regexp(t, `^Spared \S+ reads, charged \S+ extra commands`, page.Text("#charged"))
	assert.Regexp(t, `^3 of 100K$`, page.Text("#keys b"))
	assert.Regexp(t, `B of 2\d\d(\.\d)? MiB$`, page.Text("#memory b"))

	// Key names need a login, and stay text.
	shows("#hot-note", "who may run SCAN")
	assert.Empty(t, page.Text("#hot-keys"))
	assert.Empty(t, page.Text("#report"))
	logIn("wrong")
	shows("#hot-note", "Redis refused")
	logIn("sesame")
	shows("#hot-keys", markup)
	shows("#hot-keys", `binary\xff`)
	shows("#report", "GET")
	heatKey(c, "<b>bold:1", 2)
	shows("#report", "<b>bold:*")
	assert.Equal(t, "0", page.Eval(`document.querySelectorAll("code *, img").length`))
	assert.Equal(t, "nearcache", page.Eval(`document.title`))

	for _, loaded := range strings.Fields(page.Eval(`performance.getEntriesByType("resource").map((r) => r.name).join(" ")`)) {
		assert.True(t, strings.HasPrefix(loaded, origin), loaded)
	}
	assertPageVerdicts(t, page)

	redis.Kill()
	shows("#healthy strong", "Redis is down")
	shows("#plot-commands", "node down")
	proxy.Kill()
	shows("#healthy strong", "nearcache does not answer")
	assert.Empty(t, page.Problems)
}

// assertPageVerdicts stages the states that would be slow to bring about, as changes to a real status.
func assertPageVerdicts(t *testing.T, page *testkit.Browser) {
	t.Helper()
	for _, c := range []struct{ question, change, want string }{
		{"helping", `now.hits += 75; now.misses += 25; now.forwarded += 25`, "good,Yes: 75% answered here"},
		{"helping", `now.hits += 20; now.forwarded += 80`, "good,Partly: 20% answered here,Most reads hit"},
		{"helping", `now.misses += 9; now.forwarded += 9`, "warn,Hardly: 0% answered here,Most reads miss:"},
		{"helping", `now.misses += 9; now.forwarded += 9; now.removals.size += 9`, "the cache is too small"},
		{"helping", `now.misses += 9; now.forwarded += 9; now.uncached.budget += 9`, "Raise --tracking-budget"},
		{"helping", `now.misses += 9; now.forwarded += 9; now.uncached.unprofitable += 9`, "worth caching"},
		{"helping", `now.forwarded += 9`, "No cacheable reads"},
		{"helping", `now.caching = "shadow"; now.shadowHits += 6; now.misses += 10; now.forwarded += 10`, "In shadow: it would answer 60%"},
		{"helping", `now.caching = "off"`, "warn,No: caching is off"},
		{"helping", `now.maxEntries = 0`, "the cache is off"},
		{"helping", `now.nodes[0].tracking = "refused"`, "--consistency ttl"},
		{"healthy", `now.draining = true`, "warn,Shutting down"},
		{"healthy", `now.nodes = []`, "bad,No: Redis is not found"},
		{"healthy", `now.nodes.push({addr: "second", up: false})`, "bad,Partly: a node is down,No answer from second."},
		{"healthy", `now.nodes[0].tracking = "lost"`, "warn,Needs a look,The invalidation link"},
		{"healthy", `now.nodes[0].errors++`, "warn,Needs a look,A connection"},
		{"healthy", `now.verifyMismatches++`, "warn,Needs a look,1 of the verified hits"},
		{"healthy", `now.rejectedClients++`, "raise --max-clients"},
	} {
		assert.Contains(t, page.Eval(fmt.Sprintf(`await (async () => {
			const before = await (await fetch("/status")).json(), now = structuredClone(before);
			%s;
			return (await import("/status/verdict.js")).%s(now, before);
		})()`, c.change, c.question)), c.want, c.change)
	}
}
