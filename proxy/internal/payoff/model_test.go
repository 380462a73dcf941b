package payoff

import (
	"container/list"
	"math/rand/v2"
	"time"
)

const size = 10_000

// model is an LRU cache under a Judge. Without a Judge it is plain LRU.
type model struct {
	judge     *Judge
	pipeline  uint64
	perSecond int // commands
	random    *rand.Rand
	entries   map[uint64]*list.Element
	order     list.List
	total     Traffic
	fills     int
}

type modelEntry struct {
	hash  uint64
	class Class
	used  bool
}

func newModel(pipeline uint64) *model {
	m := &model{
		judge: NewJudge(size), pipeline: pipeline, perSecond: 20_000,
		random: rand.New(rand.NewPCG(1, 2)), entries: map[uint64]*list.Element{},
	}
	m.judge.random = rand.New(rand.NewPCG(3, 4)).Uint32
	return m
}

func hashOf(key int) uint64 { return rand.NewPCG(uint64(key), 7).Uint64() }

func (m *model) count(counter *uint64) {
	*counter++
	if commands := m.total.Hits + m.total.Forwarded; commands%uint64(m.perSecond) == 0 {
		m.total.Rounds = commands / m.pipeline
		m.judge.Review(m.total)
	}
}

// read is a GET or an MGET, which hits only if all of its keys do.
func (m *model) read(keys ...int) {
	counter := &m.total.Hits
	for _, key := range keys {
		if !m.lookUp(hashOf(key)) {
			counter = &m.total.Forwarded
		}
	}
	m.count(counter)
}

func (m *model) lookUp(hash uint64) bool {
	if element := m.entries[hash]; element != nil {
		m.order.MoveToFront(element)
		if e := element.Value.(*modelEntry); !e.used {
			e.used = true
			m.judge.Used(hash, e.class, "$1\r\nv\r\n")
		}
		return true
	}
	if class, fill := m.judge.Miss(hash); fill {
		if m.judge.Filled(class) {
			m.total.Rounds = m.total.commands() / m.pipeline
			m.judge.Reprice(m.total)
		}
		m.fills++
		m.entries[hash] = m.order.PushFront(&modelEntry{hash: hash, class: class})
		if len(m.entries) > size {
			m.remove(m.order.Back())
		}
	}
	return false
}

func (m *model) remove(element *list.Element) *modelEntry {
	e := m.order.Remove(element).(*modelEntry)
	delete(m.entries, e.hash)
	return e
}

func (m *model) write(key int) {
	m.count(&m.total.Forwarded)
	m.judge.Changed(hashOf(key))
	m.writeElsewhere(key)
}

// writeElsewhere is a write that goes straight to Redis. The proxy hears of it only if the key is cached.
func (m *model) writeElsewhere(key int) {
	hash := hashOf(key)
	element := m.entries[hash]
	if element == nil {
		return
	}
	if e := m.remove(element); e.used {
		m.judge.Outlived(hash)
	} else {
		m.judge.Wasted(hash, e.class)
	}
}

// run sends a mix for some seconds, and returns its share of hits and what it cost Redis over direct.
func (m *model) run(seconds float64, request func(m *model, i int)) (hits, cost float64) {
	before, fills := m.total, m.fills
	start, requests := int(m.total.Hits+m.total.Forwarded), seconds*float64(m.perSecond)
	for i := range int(requests) {
		request(m, start+i)
	}
	each := commandCost + roundCost/time.Duration(m.pipeline)
	spent := time.Duration(m.total.Forwarded-before.Forwarded)*each + time.Duration(m.fills-fills)*fillCost
	return float64(m.total.Hits-before.Hits) / requests, float64(spent) / float64(each) / requests
}
