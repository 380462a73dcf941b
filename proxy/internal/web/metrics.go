package web

import (
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nearcache/nearcache/proxy/internal/stats"
)

func metricsHandler(opts Options) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector(opts.Stats),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog:      slog.NewLogLogger(opts.Logger.Handler(), slog.LevelWarn),
		ErrorHandling: promhttp.ContinueOnError,
	})
}

// collector turns a Snapshot into metrics when it is scraped, so they add nothing to the path of a command.
type collector func() stats.Snapshot

// Describe sends nothing, which lets Collect keep each metric's name, help and value in one place.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect sends the proxy's metrics.
func (c collector) Collect(out chan<- prometheus.Metric) {
	now := c()
	m := metrics{out: out}
	m.with(prometheus.Labels{"version": now.Version, "consistency": now.Consistency, "topology": now.Topology}).
		gauge("info", "Always 1; the labels describe the proxy.", 1)
	m.gauge("draining", "1 while the proxy is shutting down.", oneIf(now.Draining))

	m.counter("hits_total", "Cacheable reads answered from memory.", now.Hits)
	m.counter("misses_total", "Cacheable reads that needed Redis.", now.Misses)
	m.counter("forwarded_total", "Commands that needed Redis, misses among them.", now.Forwarded)
	m.counter("stale_hits_total", "Hits that only --serve-stale allowed, while Redis was away.", now.StaleHits)
	m.counter("shadow_hits_total", "Misses that the cache could have answered, with --caching shadow.", now.ShadowHits)
	m.counter("verified_total", "Hits that were compared with Redis.", now.Verified)
	m.counter("verify_mismatches_total", "Verified hits that differed from Redis.", now.Mismatches)
	m.counter("fills_total", "Keys that missed and were read in order to be cached.", now.Fills())
	for cause, keys := range now.Uncached() {
		m.with(prometheus.Labels{"cause": cause}).counter("uncached_total", "Keys that missed and were not cached, by cause.", keys)
	}
	for _, removal := range now.Removals {
		m.with(prometheus.Labels{"cause": removal.Cause}).
			counter("removals_total", "Keys that left the cache, by cause.", removal.Keys)
	}
	m.gauge("entries", "Keys in the cache.", float64(now.Entries))
	m.gauge("max_entries", "The limit set by --size.", float64(now.MaxEntries))
	m.gauge("bytes", "Memory that the cache holds.", float64(now.Bytes))
	m.gauge("max_bytes", "The limit set by --max-memory.", float64(now.MaxBytes))

	m.gauge("clients", "Connected clients.", float64(now.Clients))
	m.gauge("max_clients", "The limit set by --max-clients.", float64(now.MaxClients))
	m.counter("rejected_clients_total", "Clients turned away at --max-clients.", now.RejectedClients)
	m.counter("dropped_clients_total", "Clients closed for not reading their replies.", now.DroppedClients)

	for _, node := range now.Nodes {
		m.node(node)
	}
	for i := range now.Replicas {
		m.replica(&now.Replicas[i])
	}
}

// metrics sends samples that share their labels.
type metrics struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (m metrics) node(n stats.Node) {
	m = m.with(prometheus.Labels{"node": n.Addr})
	m.gauge("backend_up", "1 if the node answered its last heartbeat within the lease.", oneIf(n.Up))
	m.gauge("backend_lanes", "Shared connections to the node.", float64(n.Lanes))
	m.gauge("backend_dedicated_connections", "Connections to the node that belong to one client.", float64(n.Dedicated))
	m.counter("backend_errors_total", "Failed dials, lost connections and timeouts.", n.Errors)
	m.counter("backend_extra_commands_total", "Commands sent to the node for the proxy's own needs.", n.ExtraCommands)
	m.counter("backend_touched_keys_total", "Keys of whose hits the node was told.", n.TouchedKeys)
	m.counter("backend_refills_total", "Times that a hot key's entries were renewed behind a write.", n.Refills)
	m.gauge("backend_tracking_bytes", "An estimate of the memory that tracking takes in the node.", float64(n.TrackingBytes))
	m.gauge("backend_tracking_budget_bytes", "The most memory that tracking may take in the node.", float64(n.TrackingBudget))
	m.gauge("backend_tracking_measured", "1 if the estimate rests on the node's INFO, 0 if on this proxy's count.", oneIf(n.Measured))
	m.gauge("backend_broadcast_prefixes", "Prefixes whose changes the node broadcasts to this proxy.", float64(n.Prefixes))

	m.histogram("backend_latency_seconds", "Round trips over lanes, one observation per batch.", &n.Latency)
	m.histogram("invalidation_delay_seconds",
		"Round trips of heartbeats, which queue behind invalidations: an earlier write on the node reached the cache within this time.", &n.InvalidationDelay)

	for _, state := range []stats.Tracking{stats.TrackingOn, stats.TrackingOff, stats.TrackingRefused, stats.TrackingLost} {
		m.with(prometheus.Labels{"node": n.Addr, "state": string(state)}).
			gauge("backend_tracking", "1 for the state that the node's invalidation link is in.", oneIf(n.Tracking == state))
	}
}

func (m metrics) replica(r *stats.Replica) {
	m = m.with(prometheus.Labels{"node": r.Addr})
	m.gauge("replica_lag_seconds", "How far the replica is behind its primary, at most.", r.Lag.Seconds())
	m.counter("replica_reads_total", "Reads that the replica has served.", r.Reads)
	m.gauge("replica_share", "The replica's share of the reads that have reached any node.", r.Share)
	if r.LeftOut != "" {
		m.with(prometheus.Labels{"node": r.Addr, "cause": string(r.LeftOut)}).gauge("replica_left_out", "1 while the replica serves no reads, by cause.", 1)
	}
}

func (m metrics) with(labels prometheus.Labels) metrics {
	return metrics{out: m.out, labels: labels}
}

func (m metrics) desc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("nearcache_"+name, help, nil, m.labels)
}

func (m metrics) gauge(name, help string, value float64) {
	m.out <- prometheus.MustNewConstMetric(m.desc(name, help), prometheus.GaugeValue, value)
}

func (m metrics) counter(name, help string, value uint64) {
	m.out <- prometheus.MustNewConstMetric(m.desc(name, help), prometheus.CounterValue, float64(value))
}

func (m metrics) histogram(name, help string, l *stats.Latencies) {
	atMost, count := make(map[float64]uint64, len(stats.LatencyBounds)), uint64(0)
	for i, bound := range stats.LatencyBounds {
		count += l.Counts[i]
		atMost[bound.Seconds()] = count
	}
	m.out <- prometheus.MustNewConstHistogram(m.desc(name, help), l.Count(), l.Sum.Seconds(), atMost)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
