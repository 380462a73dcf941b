package dedicated

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

func TestDuringAHandoverANotificationThatAReplicaRepeatsCountsOnce(t *testing.T) {
	s := NewSet(nil, nil, nil)
	s.handover = &handover{passed: map[uint64]int{}, brought: map[broughtBy]int{}}
	primary, replica := new(backend.Node), new(backend.Node)
	for _, from := range []*backend.Node{primary, replica, replica, primary, primary} {
		s.deliverMessage(resp.Command("message", "__keyevent@0__:set", "k"), nil, from, true)
	}
	assert.Len(t, s.handover.passed, 1)
	for _, count := range s.handover.passed {
		assert.Equal(t, 3, count)
	}
}
