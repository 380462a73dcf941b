//go:build alltools

package harm_test

import (
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestTheLoadOfRedisPysDefaultPipeline(t *testing.T) {
	requireLoad(t, cacheLoad, scene.PythonWith(t, "redis"), "../../testdata/apps/redis_py_page.py")
}

func TestTheLoadOfKeyvsHasMany(t *testing.T) {
	requireLoad(t, cacheLoad, "node", scene.WithNodePackages(t, "../../testdata/apps", "keyv@5.6.0", "@keyv/redis@5.1.6")+"/keyv_has_many.js")
}
