package tracepoint

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
)

const barWidth = 40

func (r *run) showAggregations(w io.Writer, name string) error {
	list := r.bindings.ofKind(ir.Aggregation)
	if len(list) == 0 {
		return errors.New("the last run has no aggregation; declare one with \"tvariable $agg_NAME\", and assign to it with teval")
	}
	if name != "" {
		bare := strings.TrimPrefix(name, "$")
		list = slices.DeleteFunc(list, func(v agentexpr.Binding) bool { return v.Name != bare && v.Name != "agg_"+bare })
		if len(list) == 0 {
			return fmt.Errorf("the last run has no aggregation %s; \"monitor agg\" shows all", name)
		}
	}
	if r.active() {
		r.modules.survey()
	}
	symbol := r.modules.namer()
	for _, v := range list {
		groups, overflow := r.buffer.Groups(v.Slot)
		writeAggregation(w, v.Name, groups, overflow, symbol)
	}
	return nil
}

func writeAggregation(w io.Writer, name string, groups []frames.Group, overflow uint64, symbol func(uint64) string) {
	if len(groups) == 0 {
		fmt.Fprintf(w, "$%s: no samples\n", name)
	}
	for i := range groups {
		g := &groups[i]
		sum, mean := sumAndMean(g)
		fmt.Fprintf(w, "$%s[%s]: count %d, sum %s, min %d, mean %s, max %d\n",
			name, groupName(g.Key, symbol), g.Count, sum, g.Min, mean, g.Max)
		writeHistogram(w, g)
	}
	if overflow > 0 {
		fmt.Fprintf(w, "$%s: overflow %d (samples left out because the table had no room for their group; use fewer groups)\n", name, overflow)
	}
}

// groupName spells keys that may be addresses in hex, with their symbol. Process IDs lie
// below the lowest address of a program, and error numbers above the highest.
func groupName(key int64, symbol func(uint64) string) string {
	if -4095 <= key && key < 0x400000 {
		return strconv.FormatInt(key, 10)
	}
	if name := symbol(uint64(key)); name != "" {
		return fmt.Sprintf("%#x <%s>", uint64(key), name)
	}
	return fmt.Sprintf("%#x", uint64(key))
}

// sumAndMean spells both, the mean with up to two decimals. The stored sum wraps at 64 bits, and
// the histogram bounds the true one. Where the bounds do not show that it is the stored one, neither is shown.
func sumAndMean(g *frames.Group) (sum, mean string) {
	var least, most big.Int
	for i, n := range g.Buckets {
		low, high := bucketRange(i)
		count := new(big.Int).SetUint64(n)
		least.Add(&least, new(big.Int).Mul(count, big.NewInt(max(low, g.Min))))
		most.Add(&most, new(big.Int).Mul(count, big.NewInt(min(high, g.Max))))
	}
	stored, wrap := big.NewInt(g.Sum), new(big.Int).Lsh(big.NewInt(1), 64)
	if new(big.Int).Add(stored, wrap).Cmp(&most) <= 0 || new(big.Int).Sub(stored, wrap).Cmp(&least) >= 0 {
		return "overflowed", "unknown"
	}
	exact := new(big.Rat).SetFrac(stored, new(big.Int).SetUint64(g.Count))
	return stored.String(), strings.TrimSuffix(strings.TrimRight(exact.FloatString(2), "0"), ".")
}

func writeHistogram(w io.Writer, g *frames.Group) {
	first, last := slices.IndexFunc(g.Buckets[:], func(n uint64) bool { return n != 0 }), len(g.Buckets)-1
	for g.Buckets[last] == 0 {
		last--
	}
	most := slices.Max(g.Buckets[:])
	var rows []string
	for i := first; i <= last; i++ {
		bar := int(float64(g.Buckets[i]) / float64(most) * barWidth)
		if g.Buckets[i] != 0 {
			bar = max(bar, 1)
		}
		rows = append(rows, fmt.Sprintf("  %s\t%d\t|%s", bucketName(i), g.Buckets[i], strings.Repeat("@", bar)))
	}
	table(w, rows)
}

func bucketRange(bucket int) (low, high int64) {
	if bucket == 0 {
		return math.MinInt64, -1
	}
	end := uint64(1) << (bucket - 1)
	return int64(end / 2), int64(end - 1)
}

func bucketName(bucket int) string {
	switch low, high := bucketRange(bucket); {
	case low < 0:
		return "< 0"
	case low == high:
		return strconv.FormatInt(low, 10)
	default:
		return fmt.Sprintf("%d..%d", low, high)
	}
}
