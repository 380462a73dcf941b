package command

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyAReadCanBeVouchedFor(t *testing.T) {
	table := moduleTable("NEW.GET readonly", "NEW.SET write fast", "NEW.AWAIT readonly blocking")
	unknown, err := table.Trust(Promises{Cacheable: []string{"new.get", "NEW.SET", "new.await", "absent"}})
	assert.Equal(t, []string{"absent"}, unknown)
	require.ErrorContains(t, err, "NEW.SET cannot be cached, because it writes")
	require.ErrorContains(t, err, "NEW.AWAIT cannot be cached, because it may block")
	assert.Equal(t, Cacheable, table.specs["new.get"].Class)
	assert.Equal(t, Plain, table.specs["new.set"].Class)

	_, err = Builtin().Trust(Promises{Cacheable: []string{"eval"}, ScriptsDeclareKeys: true})
	require.ErrorContains(t, err, "writes")
}
