package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
)

// A result is everything measured for one row in one run.
type result struct {
	Setting string               `json:"setting"`
	Trials  map[string][]figures `json:"trials"` // by contender
	Failed  map[string]string    `json:"failed,omitempty"`
}

// sorted returns a contender's values of one metric, least first.
func (r result) sorted(name string, m metric) []float64 {
	var values []float64
	for _, f := range r.Trials[name] {
		if v, ok := f[m.name]; ok {
			values = append(values, v)
		}
	}
	slices.Sort(values)
	return values
}

// median is NaN for a figure that was not measured.
func (r result) median(name string, m metric) float64 {
	return quantile(r.sorted(name, m), 0.5)
}

func (r result) span(name string, m metric) (lowest, highest float64) {
	values := r.sorted(name, m)
	return quantile(values, 0), quantile(values, 1)
}

// quantile interpolates in sorted values, and is NaN if there are none.
func quantile(sorted []float64, q float64) float64 {
	if len(sorted) == 0 {
		return math.NaN()
	}
	whole, part := math.Modf(q * float64(len(sorted)-1))
	i := int(whole)
	return sorted[i] + part*(sorted[min(i+1, len(sorted)-1)]-sorted[i])
}

// results are kept by the name of the row.
type results map[string]result

// An outcome is a row with its result.
type outcome struct {
	row
	result
}

func (rs results) outcomes() []outcome {
	var all []outcome
	for _, r := range rows {
		if res, ok := rs[r.name]; ok {
			all = append(all, outcome{r, res})
		}
	}
	return all
}

// loadResults reads earlier results, if there is a file of them.
func loadResults(path string) (results, error) {
	data, err := os.ReadFile(path)
	if path == "" || errors.Is(err, fs.ErrNotExist) {
		return results{}, nil
	}
	if err != nil {
		return nil, err
	}
	var rs results
	if err := json.Unmarshal(data, &rs); err != nil {
		return nil, fmt.Errorf("%s is not a file of results: %w", path, err)
	}
	if rs == nil {
		rs = results{}
	}
	return rs, nil
}

func (rs results) save(path string) error {
	data, err := json.MarshalIndent(rs, "", " ")
	if err != nil {
		return fmt.Errorf("encode results: %w", err)
	}
	return writeFile(path, string(data)+"\n")
}
