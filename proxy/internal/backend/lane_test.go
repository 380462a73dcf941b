package backend

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestEachRequestOnALaneGetsItsOwnReplies(t *testing.T) {
	lane := fakeNode(t, answers(nil)).Lane(new(Identity), 0)
	var clients sync.WaitGroup
	for client := range 20 {
		clients.Go(func() {
			for i := range 20 {
				first, second := fmt.Sprintf(":%d\r\n", client), fmt.Sprintf("*1\r\n:%d\r\n", i)
				r := lane.Do(echo(first, ">1\r\n+a push is no reply\r\n"+second), 2)
				assert.Equal(t, first+second, string(r.Reply(0))+string(r.Reply(1)))
			}
		})
	}
	clients.Wait()
}

func TestALaneThatIsLostKeepsTheRepliesThatCameAndIsReplaced(t *testing.T) {
	n, identity := fakeNode(t, answers(nil)), new(Identity)
	lane := n.Lane(identity, 0)
	r := lane.Do(echo(":1\r\n", "$9\r\nhalf", hangUp), 2)
	assert.Equal(t, Lost, FailureOf(r.Err))
	assert.True(t, r.Written)
	assert.Equal(t, ":1\r\n", string(r.Reply(0)))
	assert.Nil(t, r.Reply(1))

	late := lane.Do(echo(":2\r\n"), 1)
	assert.Error(t, late.Err)
	assert.False(t, late.Written, "so it may be sent again")
	assert.NoError(t, n.Lane(identity, 0).Do(echo(":3\r\n"), 1).Err)
}

func TestAReplyThatNobodyAskedForEndsTheLane(t *testing.T) {
	lane := fakeNode(t, answers(nil)).Lane(new(Identity), 0)
	require.NoError(t, lane.Do(echo(":1\r\n:2\r\n"), 1).Err)
	<-lane.Closed()
	assert.ErrorContains(t, lane.Do(echo(":3\r\n"), 1).Err, "no command asked for")
}

func TestARetiredLaneAnswersWhatIsUnderWayAndTakesNoMore(t *testing.T) {
	release := make(chan string)
	n, identity := fakeNode(t, func(line string) string {
		if line == "SLOW" {
			return <-release
		}
		return ""
	}), new(Identity)
	lane, done := n.Lane(identity, 0), make(chan *Request, 1)
	lane.Submit(&Request{Commands: resp.Command("SLOW"), Count: 1}, done)
	n.Forget(identity)
	assert.Error(t, lane.Do(echo(":1\r\n"), 1).Err)
	release <- ":7\r\n"
	assert.Equal(t, ":7\r\n", string((<-done).Reply(0)))
	<-lane.Closed()
}

func TestAWorkingLaneStandsInForOneWhoseLoginIsRefused(t *testing.T) {
	var replaced atomic.Bool
	n := fakeNode(t, func(line string) string {
		if strings.HasPrefix(line, "AUTH") && replaced.Load() {
			return "-WRONGPASS\r\n"
		}
		return ""
	})
	identity := &Identity{Login: Login{Password: "old", Given: true}}
	working := n.Lane(identity, 0)
	require.NoError(t, working.AwaitOpen())
	replaced.Store(true)
	r := n.Lane(identity, 1).Do(echo(":1\r\n"), 1)
	assert.Equal(t, Refused, FailureOf(r.Err))
	assert.False(t, r.Written)
	assert.Same(t, working, n.Lane(identity, 1))
}

func TestARefusedWriteMovesTheConnectionsOnlyIfTheAddressLeadsToAPrimary(t *testing.T) {
	for role, moves := range map[string]bool{"master": true, "replica": false} {
		n := fakeNode(t, answers(map[string]string{"HELLO 2": "*2\r\n+role\r\n+" + role + "\r\n"}))
		shared := n.Lane(new(Identity), 0)
		dedicated := n.Dedicate(Profile{}, true, Holder{TakePush: func([]byte, *Request) bool { return false }, Notify: func(Event) {}})
		require.NoError(t, dedicated.Do(cmdPing, 1).Err)
		n.lookForPrimary(Login{}, clock.Now())
		assert.Equal(t, moves, shared.Do(cmdPing, 1).Err != nil, role)
		assert.Equal(t, moves, dedicated.Do(cmdPing, 1).Err != nil, role)
	}
}

func TestARetiredNodeWaitsForALaneThatWasReplacedBefore(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan string, 1)
	n, identity := fakeNode(t, func(line string) string {
		if line == "SLOW" {
			close(arrived)
			return <-release
		}
		return ""
	}), new(Identity)
	done := make(chan *Request, 1)
	n.Lane(identity, 0).Submit(&Request{Commands: resp.Command("SLOW"), Count: 1}, done)
	<-arrived
	n.Forget(identity)

	go n.Retire()(context.Background())
	testkit.WaitInside(t, "(*Node).Retire", "(*WaitGroup).Wait")
	assert.Empty(t, done)
	release <- ":1\r\n"
	assert.Equal(t, ":1\r\n", string((<-done).Reply(0)))
}
