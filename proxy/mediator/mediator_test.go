package mediator

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// The tests with a proxy and real nodes are in resp_test.

func TestARedirectsEndpointIsMadeFitForDialling(t *testing.T) {
	for endpoint, want := range map[string]string{
		"10.0.0.2:7001": "10.0.0.2:7001", "redis-2:7001": "redis-2:7001", "fd00::2:7001": "[fd00::2]:7001", ":7001": "[fd00::1]:7001",
	} {
		assert.Equal(t, want, redirectTarget("[fd00::1]:7000", endpoint))
	}
}
