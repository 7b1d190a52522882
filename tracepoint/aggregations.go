package tracepoint

import (
	"errors"
	"fmt"
	"io"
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
		fmt.Fprintf(w, "$%s[%s]: count %d, sum %d, min %d, mean %s, max %d\n",
			name, groupName(g.Key, symbol), g.Count, g.Sum, g.Min, mean(g), g.Max)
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

// mean has up to two decimals. The sum wraps at 64 bits, which can only have happened if the
// count times the largest sample does not fit; a mean outside the samples' range proves it.
func mean(g *frames.Group) string {
	mean := new(big.Rat).SetFrac(big.NewInt(g.Sum), new(big.Int).SetUint64(g.Count))
	count := new(big.Int).SetUint64(g.Count)
	fits := func(sample int64) bool { return new(big.Int).Mul(count, big.NewInt(sample)).IsInt64() }
	outside := mean.Cmp(big.NewRat(g.Min, 1)) < 0 || mean.Cmp(big.NewRat(g.Max, 1)) > 0
	if outside && (!fits(g.Min) || !fits(g.Max)) {
		return "unknown (the sum overflowed)"
	}
	return strings.TrimSuffix(strings.TrimRight(mean.FloatString(2), "0"), ".")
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

func bucketName(bucket int) string {
	switch bucket {
	case 0:
		return "< 0"
	case 1, 2:
		return strconv.Itoa(bucket - 1)
	}
	low := uint64(1) << (bucket - 2)
	return fmt.Sprintf("%d..%d", low, 2*low-1)
}
