//! Notices a column of ids, classes or times among the columns of a vector.

/// The components of a vector of bytes are never suspect for their size.
const BYTE_MAX: f64 = 255.0;
/// So many rising numbers are no accident.
const RISING_ROWS_MIN: usize = 8;

fn is_whole(number: &f64) -> bool {
    number.fract() == 0.0
}

fn counts_rows(column: &[f64]) -> bool {
    let all_pairs =
        |test: fn(f64, f64) -> bool| column.windows(2).all(|pair| test(pair[0], pair[1]));
    column.len() > 2 && all_pairs(|a, b| a + 1.0 == b)
        || column.len() >= RISING_ROWS_MIN && all_pairs(|a, b| a < b)
}

/// The position of a column that has only whole numbers, and is unlike the others in that, in its size,
/// or in counting the rows. Each of `columns` has the numbers of the first rows.
pub(super) fn unlike_column(columns: &[Vec<f64>]) -> Option<usize> {
    let largest = |column: &Vec<f64>| {
        column
            .iter()
            .fold(0.0, |most, number| number.abs().max(most))
    };
    let mut sizes = Vec::from_iter(columns.iter().map(largest));
    sizes.sort_by(f64::total_cmp);
    let usual_size = *sizes.get(sizes.len().checked_sub(1)? / 2)?;

    let is_all_whole = |column: &&Vec<f64>| !column.is_empty() && column.iter().all(is_whole);
    let others = || {
        columns
            .iter()
            .filter(|column| !is_all_whole(column))
            .flatten()
    };
    let has_few_whole = columns.iter().filter(is_all_whole).count() * 3 <= columns.len();
    let is_fractional =
        has_few_whole && 2 * others().filter(|number| is_whole(number)).count() < others().count();
    let has_one_counter =
        columns.len() > 2 && columns.iter().filter(|column| counts_rows(column)).count() == 1;
    columns.iter().position(|column| {
        let is_large = || {
            column
                .iter()
                .all(|number| number.abs() > BYTE_MAX.max(10.0 * usual_size))
        };
        let varies = || column.iter().any(|number| *number != column[0]);
        is_all_whole(&column)
            && (is_large() || is_fractional && varies() || has_one_counter && counts_rows(column))
    })
}
