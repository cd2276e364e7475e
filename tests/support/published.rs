//! Published problems with a convex follower, each named after its source, with its best known value.
//!
//! The formulas and numbers are those collected in BOLIB version 2 (Zhou, Zemkoho and Tin), as
//! transcribed by a model and checked numerically.

use bilevel::prelude::*;

const INF: f64 = f64::INFINITY;

pub struct Published {
    pub name: &'static str,
    pub best: f64,
    pub problem: Problem<'static>,
}

pub fn all() -> Vec<Published> {
    let mut all = Vec::new();
    let mut add = |name, best, problem| all.push(Published { name, best, problem });
    let problem = Problem::new(2, 2)
        .upper(|x, y| y[0].powi(2) + y[1].powi(2) + (x[0] - 1.0).powi(2) + (x[1] - 1.0).powi(2))
        .lower(|x, y| -2.0 * x[0] * y[0] - 2.0 * x[1] * y[1] + y[0].powi(2) + y[1].powi(2))
        .upper_constraints(|_, y| [-y[0], -y[1]])
        .lower_constraints(|_, y| [(y[0] - 1.0).powi(2) - 0.25, (y[1] - 1.0).powi(2) - 0.25])
        .x_bounds(0.0, [2.0, INF]);
    add("AllendeStill2013", 1.0, problem);

    let problem = Problem::new(4, 4)
        .upper(|_, y| {
            (y[0] + y[2]) * (y[0] + y[2] - 200.0) - (y[1] + y[3]) * (-y[1] - y[3] + 160.0)
        })
        .lower(|_, y| {
            (y[0] - 4.0).powi(2)
                + (y[1] - 13.0).powi(2)
                + (y[2] - 35.0).powi(2)
                + (y[3] - 2.0).powi(2)
        })
        .upper_constraints(|x, _| [x[0] + x[1] + x[2] + x[3] - 40.0])
        .lower_constraints(|x, y| {
            [
                -x[0] + 0.4 * y[0] + 0.7 * y[1],
                -x[1] + 0.6 * y[0] + 0.3 * y[1],
                -x[2] + 0.4 * y[2] + 0.7 * y[3],
                -x[3] + 0.6 * y[2] + 0.3 * y[3],
            ]
        })
        .x_bounds(0.0, [10.0, 5.0, 15.0, 20.0])
        .y_bounds(0.0, [20.0, 20.0, 40.0, 40.0]);
    add("Bard1988Ex2", -6600.0, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| x[0] + y[1])
        .lower(|x, y| x[0] * y[1] + 2.0 * y[0])
        .lower_constraints(|x, y| [x[0] - y[0] - y[1] + 4.0])
        .x_bounds(2.0, 4.0)
        .y_bounds(0.0, INF);
    add("Bard1991Ex1", 2.0, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| (-x[0] + y[0] + 20.0).powi(2) + (-x[1] + y[1] + 20.0).powi(2))
        .lower(|x, y| 2.0 * x[0] + 2.0 * x[1] - 3.0 * y[0] - 3.0 * y[1] - 60.0)
        .lower_constraints(|x, y| {
            [
                x[0] + x[1] + y[0] - 2.0 * y[1] - 40.0,
                -x[0] + 2.0 * y[0] + 10.0,
                -x[1] + 2.0 * y[1] + 10.0,
            ]
        })
        .x_bounds(0.0, 50.0)
        .y_bounds(-10.0, 20.0);
    add("BardBook1998", 0.0, problem);

    let problem = Problem::new(4, 2)
        .upper(|x, y| {
            0.5 * y[0].powi(2)
                + 0.5 * y[1].powi(2)
                + 0.5 * (x[0] - 1.0).powi(2)
                + 0.5 * (x[1] - 1.0).powi(2)
                + 0.5 * (x[2] - 1.0).powi(2)
                + 0.5 * (x[3] - 1.0).powi(2)
        })
        .lower(|x, y| -x[0] * y[0] - x[1] * y[1] + 0.5 * y[0].powi(2) + 0.5 * y[1].powi(2))
        .lower_constraints(|x, y| {
            [
                x[0] - y[0] - 1.0,
                x[1] - y[1] - 1.0,
                x[0] + y[0] - 1.5,
                x[1] + y[1] - 3.0,
                -x[0] - y[0] + 1.0,
                -x[1] - y[1] + 1.0,
            ]
        });
    add("CalamaiVicente1994b", 0.3125, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| (x[0] - 3.0).powi(2) + (y[0] - 2.0).powi(2))
        .lower(|_, y| (y[0] - 5.0).powi(2))
        .lower_constraints(|x, y| {
            [-2.0 * x[0] + y[0] - 1.0, x[0] - 2.0 * y[0] + 2.0, x[0] + 2.0 * y[0] - 14.0]
        })
        .x_bounds(0.0, 8.0);
    add("ClarkWesterberg1990a", 5.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| (10.0 - x[0]).powi(3) + (10.0 - y[0]).powi(3))
        .lower(|x, y| (x[0] + 2.0 * y[0] - 15.0).powi(4))
        .upper_constraints(|x, y| [-x[0] + y[0]])
        .lower_constraints(|x, y| [x[0] + y[0] - 20.0])
        .x_bounds(0.0, 5.0)
        .y_bounds(0.0, 20.0);
    add("Colson2002BIPA1", 250.0, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| (x[0] - y[1]).powi(4) + (y[0] - 1.0).powi(2) + (y[0] - y[1]).powi(2))
        .lower(|x, y| {
            2.0 * x[0] + y[0].powi(2) + 4.0 * y[0] + 2.0 * y[1].powi(2) - 6.0 * y[1] + y[0].exp()
        })
        .lower_constraints(|x, y| {
            [6.0 * x[0] + y[0].powi(2) + y[1].exp() - 15.0, 5.0 * x[0] + y[0].powi(4) - y[1] - 25.0]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, [4.0, 2.0]);
    add("Colson2002BIPA5", 2.749767635, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| x[0] + y[0].powi(2) + y[1].powi(2))
        .lower(|x, y| x[0] * y[0] + x[1] * y[1])
        .lower_constraints(|_, y| [-2.0 * y[0] + y[1]])
        .x_bounds(-1.0, [1.0, -1.0])
        .y_bounds([-INF, 0.0], 2.0);
    add("DempeFranke2011Ex41", 5.0, problem);

    let problem = Problem::new(3, 3)
        .upper(|x, y| {
            x[2].powi(2) - 3.0 * y[0] - 3.0 * y[1] - 6.0 * y[2]
                + (x[0] - 0.5).powi(2)
                + (x[1] - 0.5).powi(2)
        })
        .lower(|x, y| x[0] * y[0] + x[1] * y[1] + x[2] * y[2])
        .lower_constraints(|_, y| [y[0] + y[1] + y[2] - 2.0, -y[0] + y[1]])
        .y_bounds(0.0, INF);
    add("DempeLohse2011Ex31b", -12.0, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| {
            y[0].powi(2) + y[1].powi(2) + (x[0] - 1.0).powi(2) + (x[1] - 1.0).powi(2) - 2.0
        })
        .lower(|x, y| (-x[0] + y[0]).powi(2) + (-x[1] + y[1]).powi(2))
        .y_bounds(0.5, 1.5);
    add("DeSilva1978", -1.0, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| 2.0 * x[0] + 2.0 * x[1] - 3.0 * y[0] - 3.0 * y[1] - 60.0)
        .lower(|x, y| (-x[0] + y[0] + 20.0).powi(2) + (-x[1] + y[1] + 20.0).powi(2))
        .lower_constraints(|x, y| {
            [
                -x[0] + 2.0 * y[0] + 10.0,
                -x[1] + 2.0 * y[1] + 10.0,
                x[0] + x[1] + y[0] - 2.0 * y[1] - 40.0,
            ]
        })
        .x_bounds(0.0, 50.0)
        .y_bounds(-10.0, 20.0);
    add("FloudasEtal2013", 0.0, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| x[0].powi(3) * y[0] + y[1])
        .lower(|_, y| -y[1])
        .lower_constraints(|x, y| [x[0] * y[0] - 10.0, x[0] * y[1] + y[0].powi(2) - 1.0])
        .x_bounds(0.0, 1.0)
        .y_bounds([-1.0, 0.0], [1.0, 100.0]);
    add("FloudasZlobec1998", 1.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| (x[0] - 3.0).powi(2) + (y[0] - 2.0).powi(2))
        .lower(|_, y| (y[0] - 5.0).powi(2))
        .upper_constraints(|x, y| {
            [-2.0 * x[0] + y[0] - 1.0, x[0] - 2.0 * y[0] + 2.0, x[0] + 2.0 * y[0] - 14.0]
        })
        .x_bounds(0.0, 8.0)
        .y_bounds(0.0, 10.0);
    add("GumusFloudas2001Ex4", 9.0, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| -x[0] + 2.0 * y[0] + y[1])
        .lower(|x, y| y[1].powi(2) + (x[0] - y[0]).powi(2))
        .y_bounds(0.0, INF);
    add("HatzEtal2013", 0.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| x[0] * (0.5 * x[0] + 0.5 * y[0] - 95.0))
        .lower(|x, y| y[0] * (0.5 * x[0] + y[0] - 100.0))
        .x_bounds(0.0, 200.0)
        .y_bounds(0.0, INF);
    add("HendersonQuandt1958", -3266.666667, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| x[0].powi(2) + (y[0] + y[1]).powi(2))
        .lower(|_, y| y[0])
        .lower_constraints(|x, y| [-x[0] - y[0] - y[1] + 1.0])
        .x_bounds(0.5, INF)
        .y_bounds(0.0, INF);
    add("LamparielloSagratella2017Ex33", 0.5, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| x[0].powi(2) + y[0].powi(2))
        .lower(|_, y| -y[0])
        .lower_constraints(|x, y| [2.0 * x[0] + y[0] - 2.0])
        .x_bounds(-1.0, 1.0)
        .y_bounds(0.0, 1.0);
    add("LamparielloSagratella2017Ex35", 0.8, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| (x[0] - 1.0).powi(2) + (y[0] - 1.0).powi(2))
        .lower(|x, y| -50.0 * x[0] * y[0] + 0.5 * y[0].powi(2) + 500.0 * y[0]);
    add("MacalHurter1997", 81.32786885, problem);

    let problem = Problem::new(1, 1)
        .upper(|_, y| y[0].powi(2))
        .lower(|x, y| x[0] * y[0] + y[0] * x[0].exp())
        .upper_constraints(|_, y| [-y[0] - 0.1, y[0] - 0.1])
        .x_bounds(-1.0, 1.0)
        .y_bounds(-1.0, 1.0);
    add("MitsosBarton2006Ex38", 0.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| -x[0] - y[0])
        .lower(|x, y| x[0] * y[0])
        .x_bounds(-0.5, 0.5)
        .y_bounds(-1.0, 1.0);
    add("MorganPatrone2006a", -1.0, problem);

    let problem = Problem::new(2, 3)
        .upper(|x, y| {
            -7.0 * x[0] + 4.0 * x[1] + y[0].powi(2) - y[0] * y[2] - 4.0 * y[1] + y[2].powi(2)
        })
        .lower(|x, y| {
            y[0].powi(2)
                + y[0] * y[1]
                + y[0] * (1.0 - 3.0 * x[0])
                + 0.5 * y[1].powi(2)
                + y[1] * (x[1] + 1.0)
                + 0.5 * y[2].powi(2)
        })
        .upper_constraints(|x, _| [x[0] + x[1] - 1.0])
        .lower_constraints(|x, y| [x[0] - 2.0 * x[1] + 2.0 * y[0] + y[1] - y[2] + 2.0])
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("MuuQuy2003Ex2", 0.6388888889, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| {
            0.1 * x[0].powi(2)
                + 0.1 * x[1].powi(2)
                + 0.5 * (y[0] - 3.0).powi(2)
                + 0.5 * (y[1] - 4.0).powi(2)
                - 12.5
        })
        .lower(|x, y| {
            -x[0] * y[0] - x[1] * y[1]
                + 0.5 * y[0] * (y[0] - 2.0 * y[1])
                + 0.5 * y[1] * (-2.0 * y[0] + 5.0 * y[1])
        })
        .lower_constraints(|_, y| [-0.333 * y[0] + y[1] - 2.0, y[0] - 0.333 * y[1] - 2.0])
        .y_bounds(0.0, INF);
    add("Outrata1990Ex1a", -8.917202956, problem);

    let problem = Problem::new(1, 2)
        .upper(|_, y| 0.5 * (y[0] - 3.0).powi(2) + 0.5 * (y[1] - 4.0).powi(2))
        .lower(|x, y| {
            -x[0] * y[1] + y[0].powi(2) * (0.1 * x[0] + 0.5) - y[0] * (1.333 * x[0] + 3.0)
                + y[1].powi(2) * (0.05 * x[0] + 0.5)
        })
        .lower_constraints(|x, y| {
            [
                0.1 * x[0] - 0.333 * y[0] + y[1] - 1.0,
                -0.1 * x[0] + y[0].powi(2) + y[1].powi(2) - 9.0,
            ]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("Outrata1993Ex32", 3.207700024, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| -20.0 * y[0] + 20.0 * y[1] + (x[0] - 30.0).powi(2) + (x[1] - 20.0).powi(2))
        .lower(|x, y| (x[0] - y[0]).powi(2) + (x[1] - y[1]).powi(2))
        .upper_constraints(|x, _| [-x[0] - 2.0 * x[1] + 30.0, x[0] + x[1] - 25.0])
        .x_bounds(-INF, [INF, 15.0])
        .y_bounds(0.0, 10.0);
    add("ShimizuAiyoshi1981Ex2", 225.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| (x[0] - 5.0).powi(2) + (2.0 * y[0] + 1.0).powi(2))
        .lower(|x, y| -1.5 * x[0] * y[0] + (y[0] - 1.0).powi(2))
        .lower_constraints(|x, y| {
            [-3.0 * x[0] + y[0] + 3.0, x[0] - 0.5 * y[0] - 4.0, x[0] + y[0] - 7.0]
        });
    add("ShimizuEtal1997a", 16.89189189, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| -x[0].powi(2) - 3.0 * x[1].powi(2) - 4.0 * y[0] + y[1].powi(2))
        .lower(|x, y| 2.0 * x[0].powi(2) + y[0].powi(2) - 5.0 * y[1])
        .upper_constraints(|x, _| [x[0].powi(2) + 2.0 * x[1] - 4.0])
        .lower_constraints(|x, y| {
            [
                -x[1] - 3.0 * y[0] + 4.0 * y[1] + 4.0,
                -x[0].powi(2) + 2.0 * x[0] - x[1].powi(2) + 2.0 * y[0] - y[1] - 3.0,
            ]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("SinhaMaloDeb2014TP3", -18.67871094, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| x[0].powi(2) + y[0].powi(2))
        .lower(|_, y| -y[0])
        .upper_constraints(|_, y| [-y[0]])
        .lower_constraints(|x, y| {
            [3.0 * x[0] + y[0] - 15.0, x[0] + y[0] - 7.0, x[0] + 3.0 * y[0] - 15.0]
        })
        .x_bounds(0.0, INF);
    add("TuyEtal2007", 22.5, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| 0.5 * (y[0] - 2.0).powi(2) + 0.5 * (x[0] - y[0] - 2.0).powi(2))
        .lower(|x, y| x[0] + 0.5 * y[0].powi(2) - y[0])
        .lower_constraints(|x, y| [-x[0] + y[0]])
        .y_bounds(0.0, INF);
    add("Yezza1996Ex41", 0.5, problem);

    let problem = Problem::new(2, 4)
        .upper(|x, y| x[0] * (-y[1] - y[2]) - x[1] * y[2])
        .lower(|x, y| {
            8.0 * y[0]
                + y[1] * (2.0 * x[0] + 3.0)
                + y[2] * (2.0 * x[0] + 2.0 * x[1] + 3.0)
                + 6.0 * y[3]
        })
        .lower_equalities(|_, y| [y[0] + y[1] - 1.0, y[2] + y[3] - 1.0])
        .y_bounds(0.0, INF);
    add("TollSettingP4", -4.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| x[0] + y[0])
        .lower(|x, y| -5.0 * x[0] - y[0])
        .lower_constraints(|x, y| {
            [
                -x[0] - 0.5 * y[0] + 2.0,
                -0.25 * x[0] + y[0] - 2.0,
                x[0] + 0.5 * y[0] - 8.0,
                x[0] - 2.0 * y[0] - 4.0,
            ]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("Bard1984a", 3.111111111, problem);

    let problem = Problem::new(2, 2)
        .upper(|x, y| -2.0 * x[0] + x[1] + 0.5 * y[0])
        .lower(|x, y| x[0] + x[1] - 4.0 * y[0] + y[1])
        .lower_constraints(|x, y| {
            [-2.0 * x[0] + y[0] - y[1] + 2.5, x[0] - 3.0 * x[1] + y[1] - 2.0, x[0] + x[1] - 2.0]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("BardFalk1982Ex2", -3.25, problem);

    let problem = Problem::new(1, 2)
        .upper(|x, y| -1.5 * x[0] - 6.0 * y[0] - y[1])
        .lower(|_, y| -y[0] - 5.0 * y[1])
        .lower_constraints(|x, y| {
            [x[0] + 3.0 * y[0] + y[1] - 5.0, 2.0 * x[0] + y[0] + 3.0 * y[1] - 5.0]
        })
        .x_bounds(0.0, 1.0)
        .y_bounds(0.0, INF);
    add("BenAyedBlair1990a", -2.5, problem);

    let problem = Problem::new(1, 1)
        .upper(|_, y| -y[0])
        .lower(|_, y| y[0])
        .lower_constraints(|x, y| {
            [
                -x[0] - 2.0 * y[0] + 10.0,
                x[0] + 2.0 * y[0] - 38.0,
                -x[0] + 2.0 * y[0] - 18.0,
                x[0] - 2.0 * y[0] - 6.0,
                2.0 * x[0] - y[0] - 21.0,
            ]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF);
    add("BialasKarwan1984b", -11.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| x[0] + 5.0 * y[0])
        .lower(|_, y| -y[0])
        .lower_constraints(|x, y| {
            [
                -3.0 * x[0] + 2.0 * y[0] - 6.0,
                3.0 * x[0] + 4.0 * y[0] - 48.0,
                2.0 * x[0] - 5.0 * y[0] - 9.0,
                -x[0] - y[0] + 8.0,
            ]
        });
    add("HaurieSavardWhite1990", 27.0, problem);

    let problem = Problem::new(1, 1)
        .upper(|x, y| -x[0] - 2.0 * y[0])
        .lower(|_, y| -y[0])
        .upper_constraints(|x, y| [-2.0 * x[0] + 3.0 * y[0] - 12.0, x[0] + y[0] - 14.0])
        .lower_constraints(|x, y| [-3.0 * x[0] + y[0] + 3.0, 3.0 * x[0] + y[0] - 30.0]);
    add("MershaDempe2006Ex2", -20.0, problem);

    let problem = Problem::new(1, 3)
        .upper(|_, y| -y[1])
        .lower(|_, y| y[2])
        .lower_constraints(|_, y| [y[0].powi(2) - y[2], y[0].powi(2) + y[1].powi(2) - 1.0])
        .y_bounds([-INF, -INF, 0.0], INF);
    add("FrankeEtal2018Ex513", -1.0, problem);

    all
}
