//go:build alltools

package redis_test

import (
	"context"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestGoRedisWorksWithItsDefaults(t *testing.T) {
	stack := everydayStack(t)
	key, hash, list, channel := stack.Key("k"), stack.Key("hash"), stack.Key("list"), stack.Key("news")
	ctx := t.Context()
	client := goredis.NewClient(&goredis.Options{Addr: stack.ProxyAddr})
	t.Cleanup(func() { _ = client.Close() })

	require.ErrorIs(t, client.Get(ctx, key).Err(), goredis.Nil)
	require.NoError(t, client.Watch(ctx, func(tx *goredis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(pipe goredis.Pipeliner) error {
			pipe.Set(ctx, key, 1, time.Hour)
			pipe.HSet(ctx, hash, "f", "v")
			pipe.RPush(ctx, list, "a")
			return nil
		})
		return err
	}, key))
	require.NoError(t, goredis.NewScript("return redis.call('INCR', KEYS[1])").Run(ctx, client, []string{key}).Err())
	untilCached(t, stack, func() {
		assert.Equal(t, "2", client.Get(ctx, key).Val())
		assert.Equal(t, map[string]string{"f": "v"}, client.HGetAll(ctx, hash).Val())
	})
	assert.Equal(t, []string{list, "a"}, client.BLPop(ctx, time.Second, list).Val())

	subscriber := client.Subscribe(ctx, channel)
	t.Cleanup(func() { _ = subscriber.Close() })
	_, err := subscriber.ReceiveTimeout(ctx, testkit.Patience)
	require.NoError(t, err)
	require.NoError(t, client.Publish(ctx, channel, "hello").Err())
	message, err := subscriber.ReceiveTimeout(ctx, testkit.Patience)
	require.NoError(t, err)
	assert.Equal(t, &goredis.Message{Channel: channel, Payload: "hello"}, message)
}

func TestRueidisWorksWithItsDefaultsAndItsOwnCache(t *testing.T) {
	stack := everydayStack(t)
	key, channel := stack.Key("k"), stack.Key("news")
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
	defer cancel()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{stack.ProxyAddr}})
	require.NoError(t, err)
	t.Cleanup(client.Close)

	require.NoError(t, client.Do(ctx, client.B().Set().Key(key).Value("old").Build()).Error())
	cachedGet := func() (value string, local bool) {
		result := client.DoCache(ctx, client.B().Get().Key(key).Cache(), time.Hour)
		value, err := result.ToString()
		require.NoError(t, err)
		return value, result.IsCacheHit()
	}
	testkit.Eventually(t, "rueidis has cached the key", func() bool {
		value, local := cachedGet()
		assert.Equal(t, "old", value)
		return local
	})
	stack.Direct().OK("SET", key, "new")
	testkit.Eventually(t, "rueidis has heard of the write", func() bool {
		value, _ := cachedGet()
		return value == "new"
	})

	publisher := stack.Dial()
	subscribed := rueidis.WithOnSubscriptionHook(ctx, func(rueidis.PubSubSubscription) {
		assert.NoError(t, publisher.TryWrite(testkit.Encode("PUBLISH", channel, "hello")))
	})
	var heard string
	err = client.Receive(subscribed, client.B().Subscribe().Channel(channel).Build(), func(m rueidis.PubSubMessage) {
		heard = m.Message
		cancel()
	})
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, "hello", heard)
}
