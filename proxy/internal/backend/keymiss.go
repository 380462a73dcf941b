package backend

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// With the class "m" in notify-keyspace-events, each read of an absent key raises an event. A PTTL of ours
// would add one, and a hit would hide one. So on such a node only keys that are seen to exist are filled, and
// none is refilled. OBJECT ENCODING shows that, and raises no event.

// EventsSetting is Redis's setting for the classes of events that it raises.
const EventsSetting = "notify-keyspace-events"

var cmdAskEvents = resp.Command("CONFIG", "GET", EventsSetting)

// surveyEvents asks at first, and after that only while the answer can matter.
func (m *trackingMonitor) surveyEvents() {
	if !m.mayConfig || m.askedEvents && !m.hasSubscribers && !m.link.reportsMisses.Load() {
		return
	}
	reply := m.link.Do(cmdAskEvents, 1).Reply(0)
	if reply == nil || Transient(reply) {
		return
	}
	m.mayConfig, m.askedEvents = !resp.IsError(reply), true
	m.link.noteEvents(resp.Text(resp.Field(reply, EventsSetting)))
}

// NoteEvents follows a change of EventsSetting that has passed through this proxy.
func (n *Node) NoteEvents(classes []byte) {
	if link := n.tracker.Load(); link != nil {
		link.noteEvents(classes)
	}
}

func (t *tracker) noteEvents(classes []byte) {
	reports := bytes.ContainsRune(classes, 'm')
	if !t.reportsMisses.Swap(reports) && reports {
		t.node.Drop() // for the absent keys
	}
}

// ReportsMisses reports whether the node is known to raise keymiss events.
func (n *Node) ReportsMisses() bool {
	link := n.tracker.Load()
	return link != nil && link.reportsMisses.Load()
}

// Existing reports for each key whether it is known to exist. It takes a round trip, and raises no event.
func (l *Lane) Existing(keys [][]byte) map[string]bool {
	var commands []byte
	for _, key := range keys {
		commands = append(commands, AskEncoding(key)...)
	}
	r, existing := l.Do(commands, len(keys)), make(map[string]bool, len(keys))
	for i, key := range keys {
		reply := r.Reply(i)
		existing[string(key)] = reply != nil && !resp.IsError(reply) && !resp.IsNull(reply)
	}
	return existing
}
