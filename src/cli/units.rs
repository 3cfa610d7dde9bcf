//! Sizes, durations and schedules as people write them.

use std::time::Duration;

use crate::upkeep::Keep;

/// Reads `256MiB`, `1.5G`, `50 MB` or a plain count of bytes. Only `kB`, `MB`, `GB` and `TB` are decimal.
pub fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = split(text)?;
    let unit = unit.to_ascii_lowercase();
    let (prefix, base) = match (unit.strip_suffix("ib"), unit.strip_suffix('b')) {
        (Some(""), _) => return None,
        (Some(prefix), _) => (prefix, 1024f64),
        (None, Some(prefix)) => (prefix, 1000.0),
        (None, None) => (unit.as_str(), 1024.0),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == prefix)?;
    let bytes = number * base.powi(power as i32);
    (bytes < i64::MAX as f64).then_some(bytes as u64)
}

/// Reads `5s`, `10m`, `12h`, `30d` or `2w`, up to a century. `M` is refused, as it could mean months.
pub fn parse_duration(text: &str) -> Option<Duration> {
    const DAY: f64 = 86_400.0;
    let (number, unit) = split(text)?;
    let seconds = number
        * match unit {
            "s" => 1.0,
            "m" | "min" => 60.0,
            "h" => 3600.0,
            "d" => DAY,
            "w" => 7.0 * DAY,
            _ => return None,
        };
    (seconds <= 36_500.0 * DAY).then(|| Duration::from_secs_f64(seconds))
}

/// Reads `24 hourly, 7 daily`, or `24hourly+8x15m`: how many snapshots to keep, one for each such period.
pub fn parse_schedule(text: &str) -> Option<Vec<Keep>> {
    let rule = |text: &str| {
        let (count, period) = split(text)?;
        let period = match period.to_ascii_lowercase().as_str() {
            "hourly" => "1h",
            "daily" => "1d",
            "weekly" => "1w",
            "monthly" => "30d",
            _ => period.strip_prefix('x')?,
        };
        let period = parse_duration(period)?.as_secs();
        (period > 0 && count.fract() == 0.0).then_some(Keep { count: count as usize, period })
    };
    let mut rules: Vec<Keep> = text.split([',', '+']).map(rule).collect::<Option<_>>()?;
    rules.retain(|rule| rule.count > 0);
    Some(rules)
}

fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("4096", 4096),
            ("7B", 7),
            ("256MiB", 256 << 20),
            ("256 mib", 256 << 20),
            ("1.5G", 3 << 29),
            ("50MB", 50_000_000),
        ] {
            assert_eq!(parse_size(text), Some(bytes), "{text}");
        }
        for text in ["", "MiB", "-1M", "1,5G", "1e9", "5iB", "5 bananas", "99999999999T", "1.2.3"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn schedules() {
        let keep = |count, period| Keep { count, period };
        let usual = vec![keep(24, 3600), keep(7, 86_400), keep(4, 604_800)];
        assert_eq!(parse_schedule("24 hourly, 7 Daily, 4 weekly, 0 monthly"), Some(usual));
        assert_eq!(parse_schedule("8x15m+1 x 2s"), Some(vec![keep(8, 900), keep(1, 2)]));
        for text in ["", "hourly", "24", "1.5 daily", "-1 daily", "3x0s", "3 often", "7daily,"] {
            assert_eq!(parse_schedule(text), None, "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, seconds) in
            [("5s", 5), ("10m", 600), ("1.5h", 5400), ("30d", 2_592_000), ("2 w", 1_209_600)]
        {
            assert_eq!(parse_duration(text), Some(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "30", "1M", "-5s", "d", "99999999999999999999999d"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
