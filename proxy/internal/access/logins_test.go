package access

import (
	"io"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var cmdAuth = resp.Command("AUTH", "app", "secret")

// asksRedis reports whether l asks about a command, to which the answer would be OK.
func asksRedis(l *Logins, p backend.Profile, command []byte, now clock.Time) (asked bool) {
	_, _ = l.recallOrAsk(&p, command, now, witness{}, func() ([]byte, error) {
		asked = true
		return resp.OK, nil
	})
	return asked
}

func TestALoginIsRememberedForTheLeaseAndASecondAtMost(t *testing.T) {
	for lease, life := range map[time.Duration]time.Duration{time.Hour: time.Second, time.Millisecond: time.Millisecond} {
		l := NewLogins(new(Identities), lease, nil)
		assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, 0))
		assert.False(t, asksRedis(l, backend.Profile{}, cmdAuth, life-1))
		assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, life))
	}
}

func TestOnlyTheSameBytesOfTheSameUserAreRemembered(t *testing.T) {
	l, app := NewLogins(new(Identities), time.Second, nil), backend.Login{User: "app", Password: "secret", Given: true}
	assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, 0))
	assert.True(t, asksRedis(l, backend.Profile{}, resp.Command("AUTH", "app", "Secret"), 0))
	for _, p := range []backend.Profile{
		{}, {RESP3: true}, {Login: app}, {Login: backend.Login{User: "apps", Password: "ecret", Given: true}},
	} {
		assert.True(t, asksRedis(l, p, resp.Command("SELECT", "1"), 0), "%+v", p)
	}
}

func TestAFailureIsNotRemembered(t *testing.T) {
	l := NewLogins(new(Identities), time.Second, nil)
	_, _ = l.recallOrAsk(new(backend.Profile), cmdAuth, 0, witness{}, func() ([]byte, error) { return resp.Error("WRONGPASS"), nil })
	_, err := l.recallOrAsk(new(backend.Profile), cmdAuth, 0, witness{}, func() ([]byte, error) { return nil, io.EOF })
	assert.ErrorIs(t, err, io.EOF)
	assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, 0))
}

func TestAChangeOfRightsEndsEvenALoginThatIsUnderWay(t *testing.T) {
	identities := new(Identities)
	l := NewLogins(identities, time.Second, nil)
	_, _ = l.recallOrAsk(new(backend.Profile), cmdAuth, 0, witness{}, func() ([]byte, error) {
		identities.RightsChanged()
		return resp.OK, nil
	})
	assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, 0))
	identities.RightsChanged()
	assert.True(t, asksRedis(l, backend.Profile{}, cmdAuth, 0))
}

func TestRememberedLoginsAreBounded(t *testing.T) {
	l := NewLogins(new(Identities), time.Second, nil)
	for i := range maxRemembered + 1 {
		asksRedis(l, backend.Profile{}, resp.Command("AUTH", strconv.Itoa(i)), 0)
	}
	assert.LessOrEqual(t, len(l.accepted), maxRemembered)
}
