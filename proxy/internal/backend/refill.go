package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// refill is the commands behind the last write of a key in a flush: a PTTL, and the reads that are worth it.
type refill struct {
	cache.Refill
	first, last int     // the numbers of the replies to its PTTLs, which are the same one if Redis tracks
	asked       []asked // one for each of Reads
}

// asked is where the reply to one read of a refill is.
type asked struct {
	spec    *command.Spec
	shape   resp.Shape
	reply   int      // its number
	element int      // within that reply, from 1, if the read shares an HMGET
	lives   int      // the number of the reply that tells of its fields' expiry, or 0
	fields  [][]byte // those that were asked about, for a read of a whole hash
}

func (o *OrderedLane) addRefill(f *flush, k *keyInFlush, now clock.Time) {
	c, r, key := o.node.opts.Cache, &f.own, k.hot.Key()
	isHGet := func(v cache.Variant) bool {
		spec := f.rules.Table.Cached(v.Command())
		return spec != nil && spec.Name == "hget"
	}
	c.PlanRefill(&k.Refill, k.hot, f.rules.Identity, isHGet, now)
	if len(k.Reads) == 0 || o.tracker != nil && !k.Tracked && !o.node.budget.TakeReserved(len(key)) {
		c.Untracked(&k.Refill)
		return
	}
	k.first = r.Count
	r.askLife(key, o.tracker != nil)

	// One HGET is sent as such, so that Redis says whether the user may. The others share an HMGET.
	var joint []int
	var fields [][]byte
	hget := false
	k.asked = make([]asked, len(k.Reads))
	for i, read := range k.Reads {
		a := &k.asked[i]
		a.spec = f.rules.Table.Cached(read.Variant.Command())
		args := argumentsIn(read.Tail)
		switch {
		case a.spec == nil:
		case hget && a.spec.Name == "hget" && len(args) == 1:
			joint, fields = append(joint, i), append(fields, args[0])
		default:
			hget = hget || a.spec.Name == "hget" && len(args) == 1
			o.addRead(r, a, key, args, read.Read)
		}
	}
	if len(joint) > 0 {
		hmget := asked{spec: k.asked[joint[0]].spec, shape: resp.Plain}
		if hmget.spec.Fields != command.NoFields {
			hmget.lives = r.addOwn(AskFieldLives(key, fields))
		}
		hmget.reply = r.addOwn(resp.AppendCommand(nil, append([][]byte{[]byte("HMGET"), key}, fields...)...))
		for element, i := range joint {
			k.asked[i] = hmget
			k.asked[i].element = 1 + element
		}
	}
	k.last = k.first
	if o.tracker == nil { // someone may have set the key in between
		k.last = r.Count
		r.askLife(key, false)
	}
}

func (o *OrderedLane) addRead(r *Request, a *asked, key []byte, args [][]byte, read *cache.Read) {
	raw := resp.AppendCommand(nil, append([][]byte{[]byte(a.spec.Name), key}, args...)...)
	a.shape = a.spec.Shape(raw)
	switch known := read.Fields.Load(); {
	case a.shape == resp.UnknownShape:
		a.spec = nil
		return
	case !a.spec.Fields.Matter(o.tracker != nil):
	case a.spec.Fields == command.NamedFields:
		a.lives = r.addOwn(AskFieldLives(key, args))
	case known != nil && len(*known) > 0:
		a.lives, a.fields = r.addOwn(AskFieldLives(key, *known)), *known
	default:
		a.lives = r.addOwn(AskEncoding(key))
	}
	a.reply = r.addOwn(raw)
}

// addOwn returns the number of the command's reply.
func (r *Request) addOwn(command []byte) int {
	r.AddOwn(command)
	return r.Count - 1
}

// argumentsIn returns the strings of a query's tail.
func argumentsIn(tail string) [][]byte {
	if tail == "" {
		return nil
	}
	return argsOf(append([]byte("*0\r\n"), tail...)) // Elements goes by the bytes, not by the count
}

// readRefill gives each read of a refill its reply, unless that must not be kept.
func (o *OrderedLane) readRefill(f *flush, k *keyInFlush, now clock.Time) {
	if len(k.Reads) == 0 {
		return
	}
	r, absentLife := &f.own, f.rules.AbsentLife
	life := min(KeyLife(r.Reply(k.first), absentLife), KeyLife(r.Reply(k.last), absentLife), o.MaxLife(now))
	var values, lives [][]byte
	hgetRefused := false
	for i := range k.Reads {
		read, a := &k.Reads[i], &k.asked[i]
		reply := r.Reply(a.reply)
		if a.spec == nil || resp.IsError(reply) {
			hgetRefused = hgetRefused || a.spec != nil && a.spec.Name == "hget"
			continue
		}
		read.Life = life
		switch {
		case a.element > 0:
			if values == nil {
				values, lives = resp.Elements(reply), resp.Elements(r.Reply(a.lives))
			}
			if hgetRefused || len(values) < a.element || a.lives > 0 && len(lives) < a.element {
				continue
			}
			reply = values[a.element-1]
			if a.lives > 0 {
				read.Life = min(life, KeyLife(lives[a.element-1], Endless))
			}
		case a.lives > 0:
			read.Life = min(life, a.fieldLife(r.Reply(a.lives), reply, read.Read))
		}
		read.Reply = reply
		if !o.identity.RESP3 {
			read.Reply = resp.Downgrade(reply, a.shape)
		}
	}
	if life > 0 {
		o.NoteFill(k.hot.Key())
	}
}

// fieldLife returns how long the fields have left that a reply shows. A refill has no second round trip, so
// for a whole hash it asks about the fields that the last one showed, and counts only if they are the same.
func (a *asked) fieldLife(answer, reply []byte, read *cache.Read) time.Duration {
	switch {
	case a.spec.Fields == command.NamedFields:
		return FieldLife(answer, Endless)
	case a.fields == nil && !FieldsMayExpire(answer):
		return Endless
	}
	shown := FieldsIn(reply, a.spec.Fields)
	read.Fields.Store(&shown)
	if len(shown) == 0 || !sameNames(shown, a.fields) {
		return 0
	}
	return FieldLife(answer, 0)
}

func sameNames(a, b [][]byte) bool {
	known := make(map[string]bool, len(b))
	for _, name := range b {
		known[string(name)] = true
	}
	for _, name := range a {
		if !known[string(name)] {
			return false
		}
	}
	return true
}
