package gdbtests

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/doctest"
	"github.com/tpserver/tpserver/internal/gdbtest"
)

const (
	// kernelRecipe is run by the tests of target/kernel, in a guest.
	kernelRecipe = "Kernel read sizes by process"
	// watchRecipe is run by TestWatches.
	watchRecipe = "Who wrote this variable"
	// flightRecipe needs a long history to go round its buffer.
	flightRecipe = "A flight recorder around an error"
)

// recipeChecks has, for each heading of docs/recipes.md, a check of what its second script prints.
var recipeChecks = map[string]func(t *testing.T, out string){
	"A function's latency histogram": func(t *testing.T, out string) {
		require.Contains(t, out, "$agg_ns[0]: count 100,")
		slow := 0
		for _, bucket := range regexp.MustCompile(`(\d+)\.\.\d+ +(\d+)`).FindAllStringSubmatch(out, -1) {
			from, _ := strconv.Atoi(bucket[1])
			if count, _ := strconv.Atoi(bucket[2]); from >= 1<<21 {
				slow += count
			}
		}
		require.GreaterOrEqual(t, slow, 10, "ten calls sleep for 2.2 ms")
		require.Less(t, slow, 100)
	},
	"Malloc sizes by caller": func(t *testing.T, out string) {
		require.Regexp(t, `<parse\+\d+>\]: count 100, sum 10000, min 100, mean 100, max 100\n`, out)
		require.Regexp(t, `<render\+\d+>\]: count 100, sum 404950, min 4000, mean 4049.5, max 4099\n`, out)
	},
	"Only while inside a function": func(t *testing.T, out string) {
		var want []string
		for id := range 100 {
			want = append(want, fmt.Sprint("lookup ", id))
		}
		require.Equal(t, want, regexp.MustCompile(`(?m)^lookup -?\d+$`).FindAllString(out, -1))
	},
	flightRecipe: func(t *testing.T, out string) {
		status := gdbtest.ParseStatus(t, out)
		require.Contains(t, status.State, "$stop_after ran out")
		require.Equal(t, 5000+61+1+20, status.Created)
		require.Less(t, status.Frames, status.Created)
		require.Regexp(t, `(?s)\$1 = 51\n.*\$2 = 80\n`, out)
	},
	watchRecipe: func(t *testing.T, out string) {
		require.Equal(t, []string{"mode 1 -> 25", "mode 25 -> 75"}, regexp.MustCompile(`(?m)^mode .*`).FindAllString(out, -1))
		require.Equal(t, 2, strings.Count(strings.Join(backtraceOf(out), " "), "reload handle"))
	},
}

func TestRecipes(t *testing.T) {
	t.Parallel()
	recipes := doctest.Scripts(t, "recipes.md")
	require.ElementsMatch(t, append(slices.Collect(maps.Keys(recipeChecks)), kernelRecipe), slices.Collect(maps.Keys(recipes)))
	for name := range recipeChecks {
		if name == watchRecipe {
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runRecipe(t, atMain(t, jumpProbes, question(t, "server.c"), map[string]string{flightRecipe: "5000"}[name]), name)
		})
	}
}

func runRecipe(t *testing.T, g *gdbtest.GDB, name string) {
	scripts := doctest.Scripts(t, "recipes.md")[name]
	require.Len(t, scripts, 2)
	require.Contains(t, g.Do(scripts[0]+"continue"), "done ()")
	recipeChecks[name](t, g.Do(scripts[1]))
	requireCleanExit(t, g)
}
