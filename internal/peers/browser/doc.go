// Package browser tests the status page in Chromium, which must be on the PATH.
package browser
