package web

import (
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// point is the part of the status that the page plots.
type point struct {
	UptimeSeconds float64 `json:"uptimeSeconds"`
	Hits          uint64  `json:"hits"`
	ShadowHits    uint64  `json:"shadowHits"`
	Misses        uint64  `json:"misses"`
	Forwarded     uint64  `json:"forwarded"`
	Verified      uint64  `json:"verified"`
	Mismatches    uint64  `json:"verifyMismatches"`
	NodesDown     int     `json:"nodesDown"`
	timings               // of all nodes
}

// timings are the counts and sums of the histograms.
type timings struct {
	RoundTrips       uint64  `json:"roundTrips"`
	RoundTripSeconds float64 `json:"roundTripSeconds"`
	Delays           uint64  `json:"invalidationDelays"`
	DelaySeconds     float64 `json:"invalidationDelaySeconds"`
}

func (t *timings) add(n *stats.Node) {
	t.RoundTrips += n.Latency.Count()
	t.RoundTripSeconds += n.Latency.Sum.Seconds()
	t.Delays += n.InvalidationDelay.Count()
	t.DelaySeconds += n.InvalidationDelay.Sum.Seconds()
}

// status is what the page polls. Like the metrics it holds no key names, so it needs no login.
type status struct {
	point
	Version         string            `json:"version"`
	Caching         string            `json:"caching"`
	Consistency     string            `json:"consistency"`
	Topology        string            `json:"topology"`
	Draining        bool              `json:"draining"`
	SizeCurve       []stats.SizePoint `json:"sizeCurve"`
	Removals        map[string]uint64 `json:"removals"`
	Uncached        map[string]uint64 `json:"uncached"`
	Entries         int               `json:"entries"`
	MaxEntries      int               `json:"maxEntries"`
	Bytes           int64             `json:"bytes"`
	MaxBytes        int64             `json:"maxBytes"`
	Clients         int               `json:"clients"`
	MaxClients      int               `json:"maxClients"`
	RejectedClients uint64            `json:"rejectedClients"`
	DroppedClients  uint64            `json:"droppedClients"`
	Nodes           []nodeStatus      `json:"nodes"`
	Replicas        []replicaStatus   `json:"replicas,omitempty"`
}

type replicaStatus struct {
	Addr       string        `json:"addr"`
	Primary    string        `json:"primary"`
	LeftOut    stats.LeftOut `json:"leftOut"`
	LagSeconds float64       `json:"lagSeconds"`
	Reads      uint64        `json:"reads"`
	Share      float64       `json:"share"`
}

type nodeStatus struct {
	timings
	Addr           string         `json:"addr"`
	Up             bool           `json:"up"`
	Tracking       stats.Tracking `json:"tracking"`
	Lanes          int            `json:"lanes"`
	Dedicated      int            `json:"dedicated"`
	Errors         uint64         `json:"errors"`
	ExtraCommands  uint64         `json:"extraCommands"`
	TrackingBytes  int64          `json:"trackingBytes"`
	TrackingBudget int64          `json:"trackingBudget"`
	Prefixes       int            `json:"prefixes"`
}

func newStatus(now stats.Snapshot) status {
	out := status{
		point: point{
			UptimeSeconds: now.Uptime.Seconds(), Hits: now.Hits, ShadowHits: now.ShadowHits, Misses: now.Misses,
			Forwarded: now.Forwarded, Verified: now.Verified, Mismatches: now.Mismatches,
		},
		Version: now.Version, Caching: now.Caching, Consistency: now.Consistency, Topology: now.Topology,
		Draining: now.Draining, SizeCurve: append([]stats.SizePoint{}, now.SizeCurve...),
		Entries: now.Entries, MaxEntries: now.MaxEntries, Bytes: now.Bytes, MaxBytes: now.MaxBytes,
		Clients: now.Clients, MaxClients: now.MaxClients,
		RejectedClients: now.RejectedClients, DroppedClients: now.DroppedClients,
		Removals: map[string]uint64{}, Uncached: maps.Collect(now.Uncached()), Nodes: []nodeStatus{},
	}
	for _, removal := range now.Removals {
		out.Removals[removal.Cause] = removal.Keys
	}
	for _, n := range now.Nodes {
		node := nodeStatus{
			Addr: n.Addr, Up: n.Up, Tracking: n.Tracking, Lanes: n.Lanes, Dedicated: n.Dedicated, Errors: n.Errors,
			ExtraCommands: n.ExtraCommands, TrackingBytes: n.TrackingBytes, TrackingBudget: n.TrackingBudget, Prefixes: n.Prefixes,
		}
		node.add(&n)
		out.add(&n)
		if !n.Up {
			out.NodesDown++
		}
		out.Nodes = append(out.Nodes, node)
	}
	for _, r := range now.Replicas {
		out.Replicas = append(out.Replicas, replicaStatus{
			Addr: r.Addr, Primary: r.Primary, LeftOut: r.LeftOut, LagSeconds: r.Lag.Seconds(), Reads: r.Reads, Share: r.Share,
		})
	}
	return out
}

type hotKey struct {
	Key   string `json:"key"`
	Reads int64  `json:"reads"`
}

func (c *conn) hotKeys(r *http.Request) response {
	reply, refusal := c.ask(r, "NEARCACHE", "HOTKEYS", "10")
	if refusal != nil {
		return *refusal
	}
	keys := []hotKey{}
	for pair := range slices.Chunk(resp.Elements(reply), 2) {
		keys = append(keys, hotKey{Key: printable(resp.Text(pair[0])), Reads: resp.Int(pair[1])})
	}
	return jsonResponse(http.StatusOK, keys)
}

// reportRow has either a pattern or a command.
type reportRow struct {
	Pattern string `json:"pattern,omitempty"`
	Command string `json:"command,omitempty"`
	Reads   int64  `json:"reads"`
	Hits    int64  `json:"hits"`
	Writes  int64  `json:"writes"`
	Bytes   int64  `json:"bytes"`
	Reason  string `json:"reason"`
	Advice  string `json:"advice"`
}

func (c *conn) report(r *http.Request) response {
	reply, refusal := c.ask(r, "NEARCACHE", "REPORT", "10")
	if refusal != nil {
		return *refusal
	}
	rows := []reportRow{}
	for _, frame := range resp.Elements(reply) {
		text := func(name string) string { return string(resp.Text(resp.Field(frame, name))) }
		number := func(name string) int64 { return resp.Int(resp.Field(frame, name)) }
		rows = append(rows, reportRow{
			Pattern: text("pattern"), Command: text("command"), Reason: text("reason"), Advice: text("advice"),
			Reads: number("reads"), Hits: number("hits"), Writes: number("writes"), Bytes: number("bytes"),
		})
	}
	return jsonResponse(http.StatusOK, rows)
}

// printable shortens a key and escapes what JSON cannot carry or a reader could not see.
func printable(key []byte) string {
	const longest = 200
	quoted := strconv.Quote(string(key[:min(len(key), longest)]))
	text := quoted[1 : len(quoted)-1]
	if len(key) > longest {
		text += "…"
	}
	return text
}
