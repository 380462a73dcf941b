package backend

import (
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

const (
	surveyInterval = time.Second
	// surveyPause is the least time between two surveys, however fast the budget is being used.
	surveyPause = 2 * time.Millisecond
)

var (
	cmdInfo        = resp.Command("INFO")
	cmdTrackingOff = resp.Command("CLIENT", "TRACKING", "OFF")
	// cmdTrackNothing asks whether we may track, and has INFO count this proxy among those who share the budget.
	cmdTrackNothing = resp.Command("CLIENT", "TRACKING", "ON", "OPTIN")
)

// trackingMonitor keeps what the proxy costs a node within bounds, for as long as one link lasts. It reads
// the node's INFO, and chooses the prefixes that the node broadcasts.
type trackingMonitor struct {
	node    *Node
	link    *tracker
	mayInfo bool
	// unfiltered says that the node broadcasts every key, whatever the rights of the link.
	unfiltered func() bool
	warned     bool
	// For surveyEvents.
	mayConfig, askedEvents, hasSubscribers bool

	surveyed        clock.Time
	changes         int64 // Redis's count of writes, at the last survey
	writesPerReview int64
}

// startTrackingMonitor takes the link's replies to ACL GETUSER and HELLO. It returns when the node has been
// surveyed once, so that the first fill finds the right budget.
func (n *Node) startTrackingMonitor(link *tracker, ownUser, hello []byte) {
	n.mayAskRights.Store(!resp.HasCode(ownUser, "NOPERM", "NOAUTH", "ERR unknown"))
	m := &trackingMonitor{node: n, link: link, mayInfo: mayTry(ownUser, rightToInfo), mayConfig: mayTry(ownUser, rightToConfig)}
	m.unfiltered = sync.OnceValue(func() bool { return broadcastsToAnyone(hello, m.askUntilReady) })
	m.survey()
	m.surveyEvents()
	if !m.mayInfo && link.mode.tracks && n.tracker.Load() == nil {
		n.opts.Logger.Info("the user in --redis may not run INFO, so the tracking budget covers only this process, "+
			"and Redis's eviction does not see hits; give it +info", "node", n.Addr)
	}
	n.running.Go(m.run)
}

func (m *trackingMonitor) run() {
	ticker := time.NewTicker(tracking.ReviewInterval)
	defer ticker.Stop()
	for {
		select {
		case <-m.link.closed:
			return
		case <-m.node.budget.Due():
			time.Sleep(m.surveyed + surveyPause - clock.Now())
			m.survey()
		case <-ticker.C:
			if clock.Now()-m.surveyed >= surveyInterval-tracking.ReviewInterval/2 {
				m.survey()
				m.surveyEvents()
			}
			m.reviewPrefixes()
		}
	}
}

// askUntilReady returns nil if the link ends first.
func (m *trackingMonitor) askUntilReady(command []byte) []byte {
	for {
		reply := m.link.Do(command, 1).Reply(0)
		if !Transient(reply) {
			return reply
		}
		time.Sleep(redialPause)
	}
}

func (m *trackingMonitor) survey() {
	n := m.node
	n.budget.Measure(m.askUsage)
	if m.link.mode.tracks && n.budget.NewlySpentByOthers() {
		n.opts.Logger.Warn("most of the tracking budget is spent on keys of other clients, or of earlier runs, which Redis tracks until they change; "+
			"further keys are cached only by prefix; to free it, run CONFIG SET tracking-table-max-keys 1 on Redis and then set it back, "+
			"or raise --tracking-budget", "node", n.Addr)
	}
}

func (m *trackingMonitor) askUsage() (tracking.Usage, bool) {
	if !m.mayInfo {
		return tracking.Usage{}, false
	}
	reply := m.link.Do(cmdInfo, 1).Reply(0)
	if reply == nil || resp.IsError(reply) {
		m.mayInfo = reply == nil || Transient(reply)
		return tracking.Usage{}, false
	}
	info := serverInfo(resp.Text(reply))
	usage := tracking.Usage{
		MaxMemory: info.number("maxmemory"), Trackers: info.number("tracking_clients"),
		Keys: info.number("tracking_total_keys"), Items: info.number("tracking_total_items"),
	}
	policy := info.field("maxmemory_policy")
	m.node.touches.evictsByUse.Store(usage.MaxMemory > 0 && (strings.HasSuffix(policy, "-lru") || strings.HasSuffix(policy, "-lfu")))
	m.hasSubscribers = info.number("pubsub_channels")+info.number("pubsub_patterns") > 0
	m.node.touches.singly.Store(info.number("cluster_enabled") == 1)

	now, changes := clock.Now(), info.number("rdb_changes_since_last_save")
	if m.surveyed > 0 && changes >= m.changes { // a save sets it back
		m.writesPerReview = int64(float64(changes-m.changes) * float64(tracking.ReviewInterval) / float64(now-m.surveyed))
	}
	m.surveyed, m.changes = now, changes
	return usage, info.field("tracking_total_keys") != ""
}

// serverInfo is the text of INFO.
type serverInfo string

func (i serverInfo) field(name string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func (i serverInfo) number(name string) int64 {
	n, _ := strconv.ParseInt(i.field(name), 10, 64)
	return n
}

// reviewPrefixes keeps to one order: a prefix covers keys only after Redis has accepted it, and its
// entries are dropped before Redis is told to end it.
func (m *trackingMonitor) reviewPrefixes() {
	prefixes := m.link.prefixes
	before := prefixes.Len()
	if !prefixes.InUse() {
		return
	}
	var change tracking.Change
	if m.node.opts.Cache.Settings().Caches() && m.hearsOfAllKeys() {
		worth, fullWorth := m.node.opts.Cache.HitWorth()
		change = prefixes.Review(clock.Now(), worth, fullWorth, m.writesPerReview)
	} else {
		change = prefixes.Abandon()
	}
	if !change.Restart && len(change.Add) == 0 {
		return
	}
	var commands []byte
	count := 1
	if change.Restart || before == 0 { // Redis changes the mode only while tracking is off
		m.node.dropBroadcast()
		commands, count = append(commands, cmdTrackingOff...), 2
	}
	if len(change.Add) == 0 {
		commands = append(commands, cmdTrackNothing...)
	} else {
		args := []string{"CLIENT", "TRACKING", "ON", "BCAST"}
		for _, prefix := range change.Add {
			args = append(args, "PREFIX", prefix)
		}
		commands = resp.AppendCommand(commands, args...)
	}
	r := m.link.Do(commands, count)
	prefixes.Confirm(clock.Now(), r.Err == nil && !resp.IsError(r.Reply(0)) && !resp.IsError(r.Reply(count-1)))
}

// hearsOfAllKeys asks each time, since a right can be taken away.
func (m *trackingMonitor) hearsOfAllKeys() bool {
	n := m.node
	if m.unfiltered() {
		return true
	}
	if n.mayAskRights.Load() {
		reply := m.link.Do(n.opts.Login.Current().askRights(), 1).Reply(0)
		if reply == nil || Transient(reply) {
			return false
		}
		if readsAllKeys(reply) {
			return true
		}
	}
	if !m.warned {
		m.warned = true
		n.opts.Logger.Warn("the tracking budget is spent, and no further keys are cached; to cache them by prefix, "+
			"give the user in --redis the rights %R~* and +acl|getuser", "node", n.Addr)
	}
	return false
}

// dropBroadcast drops the entries that are watched by a prefix.
func (n *Node) dropBroadcast() {
	for _, l := range n.allLanes() {
		if l.broadcast != nil {
			n.opts.Cache.Drop(l.broadcast)
		}
	}
}
