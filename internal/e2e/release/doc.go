// Package release holds the tests of what a release promises as a whole: that files
// of every released format open, and that the packages keep their layers and their Examples.
package release
